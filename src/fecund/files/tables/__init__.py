"""Reads and writes small tables in the layouts that papers and spreadsheets give them."""
