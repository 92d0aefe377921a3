"""Distributions of sons and of waiting times, written as a user's own are."""
