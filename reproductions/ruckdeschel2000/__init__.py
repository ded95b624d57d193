"""The items of Ruckdeschel (2000)."""
