"""What leaves the program: atomic files, pictures and the progress bar."""
