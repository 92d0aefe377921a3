"""Maps of areas: reading them, finding neighbours, and matching their names to those in the data."""
