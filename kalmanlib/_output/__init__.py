"""What leaves the program: files that are written atomically, and the progress bar."""
