"""Reads an analysis file and runs it."""
