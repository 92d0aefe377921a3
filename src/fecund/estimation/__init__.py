"""Fits any model: by moments, maximum likelihood or Bayes, with intervals and tests."""
