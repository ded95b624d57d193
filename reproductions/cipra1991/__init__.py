"""T. Cipra and R. Romera (1991). Robust Kalman filter and its application in time series analysis.
Kybernetika 27, 481-494.
"""
