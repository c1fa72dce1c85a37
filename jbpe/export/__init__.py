"""A calibration as tables, for controllers that run no Python."""
