"""Reads text, workbooks and the files of statistical programs."""
