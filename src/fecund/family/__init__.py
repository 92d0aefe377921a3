"""Stopping rules and their mixtures, time to target, and birth probabilities."""
