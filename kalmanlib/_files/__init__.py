"""Reading and writing tables, model files and the bundled data."""
