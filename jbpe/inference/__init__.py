"""From a Calibration and counts to a posterior."""
