"""The models that the particle, grid and finite-state filters run."""
