"""The models that fecund ships."""
