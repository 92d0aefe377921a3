"""Intervals, tests, predictions, summaries and storage, as functions of a fit's result."""
