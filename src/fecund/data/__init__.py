"""Frequency tables, survey designs, and the readers of table and survey files."""
