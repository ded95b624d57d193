"""Estimating the parameters of a model from its observations."""
