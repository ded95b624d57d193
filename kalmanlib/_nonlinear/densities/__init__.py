"""Observation densities, standard and robust."""
