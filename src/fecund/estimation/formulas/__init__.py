"""Formulas that make a model's parameters depend on covariates."""
