"""Stopping rules, their mixtures, and the births that follow from them."""
