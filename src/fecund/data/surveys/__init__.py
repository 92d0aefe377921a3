"""Reads DHS, NFHS and other survey files, and tabulates them with their design."""
