"""The smoother of every rule but `Switching`: start with `rts`."""
