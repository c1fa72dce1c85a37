"""How good a calibration is: sweeps on a known sensor, hold-out checks on a scan."""
