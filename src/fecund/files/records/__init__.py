"""Reads chosen columns of a large file that has a row for each woman or birth."""
