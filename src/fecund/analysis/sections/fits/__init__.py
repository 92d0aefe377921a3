"""A table [fits.NAME]: ``plan`` checks and fits it, and ``results`` reports it."""
