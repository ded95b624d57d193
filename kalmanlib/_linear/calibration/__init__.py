"""Choosing clipping heights and influence curves for a given price in efficiency."""
