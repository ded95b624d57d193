"""Bayes' rule with a standard or robust density (Calvet, Czellar and Ronchetti, section 3.6).

Every filter predicts the state, weighs each possible state by the density of the observation,
and normalises. They differ in which states they carry: all of a finite model's, an even grid,
or random particles.
"""
