"""The particle, grid and finite-state filters."""
