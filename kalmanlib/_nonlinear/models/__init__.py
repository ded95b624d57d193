"""The models of the nonlinear filters."""
