"""The projection of an analysis."""
