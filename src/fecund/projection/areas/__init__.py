"""Projections of the areas of one country, and of their total."""
