"""What a distribution defines, and what follows from it."""
