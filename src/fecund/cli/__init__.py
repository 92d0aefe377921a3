"""The fecund command: arguments and printing only."""
