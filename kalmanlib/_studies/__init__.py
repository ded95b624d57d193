"""Simulation studies: filters against scenarios on common paths, and tuning to an efficiency."""
