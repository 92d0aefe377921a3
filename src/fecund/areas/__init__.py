"""Small-area estimates, and the maps that say which areas are neighbours."""
