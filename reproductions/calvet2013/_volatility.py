"""Section 4.3: the stochastic volatility model and its three filters."""

import kalmanlib as kl
from reproductions._style import BLUE, GREEN, RED

TRUTH = {"a": -0.005, "b": 0.99, "sigma": 0.1}
SYMBOLS = ("$a$", "$b$", r"$\sigma$")
MODEL = kl.StochasticVolatility(**TRUTH)
PARTICLES = 10**6
DENSITIES = {
    "standard": kl.Gaussian(),
    "Student t": kl.StudentT(4.9),
    "robustified Gaussian": kl.RobustGaussian(2.8),
}
COLOURS = (RED, GREEN, BLUE)
