"""The kernels of `Switching`: a few Gaussian hypotheses on which rows were outliers or jumps."""
