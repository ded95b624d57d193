"""How work is run: compiled by Numba and cached, and shared among threads or processes."""
