"""The parts of an analysis: each reads its table of the file and returns a section of the report."""
