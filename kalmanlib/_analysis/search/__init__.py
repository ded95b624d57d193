"""Estimate a model of `analyze`, and search for the terms that minimise its criterion."""
