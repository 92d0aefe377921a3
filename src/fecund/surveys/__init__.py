"""Survey files, from what their columns mean to the tables and estimates that they give."""
