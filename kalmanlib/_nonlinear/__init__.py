"""Robust Bayesian filtering (Calvet, Czellar and Ronchetti, version of June 2013)."""
