"""Find a sensor's slow noise in its scan, and follow it through later references."""
