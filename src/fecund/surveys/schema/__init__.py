"""What a survey's columns and codes mean."""
