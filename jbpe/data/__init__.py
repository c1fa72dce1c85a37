"""Scans as the lab gives them: counts, readings, labels, names and units."""
