"""Bayesian fits, with PyMC. It is imported only when one is asked for."""
