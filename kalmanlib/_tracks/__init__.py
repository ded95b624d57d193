"""From a file of position fixes to a clean track."""
