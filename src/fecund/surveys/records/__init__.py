"""A survey's women and births, checked record by record."""
