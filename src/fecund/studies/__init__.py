"""Comparing estimators and models, simulation, and evidence of sex preference."""
