"""One file per model class."""
