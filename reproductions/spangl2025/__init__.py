"""B. Spangl (2025). Robust filtering for linear state-space models with non-propagating outliers
following a mixture of Gaussian distributions.
"""
