"""The particle, grid and finite-state filters, and the extended and unscented ones.

Numbers of equations and sections are those of Calvet, Czellar and Ronchetti (2013).
"""
