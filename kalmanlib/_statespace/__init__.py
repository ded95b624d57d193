"""What linear and nonlinear filters share: results, covariances, simulation and drawing."""
