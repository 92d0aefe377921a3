"""The model base classes, the three estimators and their result. Knows no particular model."""
