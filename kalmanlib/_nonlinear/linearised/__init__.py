"""The extended and unscented filters: they only linearise, and the linear engine does the rest.

Start with `loop`. `points` has the mathematics, and `stages` the kernels around a user's functions.
"""
