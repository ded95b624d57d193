"""What a caller passes in: checked arguments, and the labels and calendar of a series."""
