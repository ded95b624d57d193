"""What an analysis says about the chosen model: its checks, events, text and picture."""
