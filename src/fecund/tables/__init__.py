"""Frequency tables of counts, durations, families and birth sequences, with their survey designs."""
