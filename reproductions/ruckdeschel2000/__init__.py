"""P. Ruckdeschel (2000). Robust Kalman filtering. SFB 373 Discussion Paper 2000,59,
Humboldt University of Berlin.
"""
