"""Tables and direct estimates from some of a survey's women."""
