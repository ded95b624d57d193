"""One file for each correction rule."""
