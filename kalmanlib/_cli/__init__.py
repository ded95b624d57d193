"""The `kalmanlib` command."""
