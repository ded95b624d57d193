"""What the linear and the nonlinear filters share: results, streams, covariances and outliers."""
