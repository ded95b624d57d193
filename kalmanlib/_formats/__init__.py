"""Stored objects: how they are pickled now, and how the pickles of earlier releases are opened."""
