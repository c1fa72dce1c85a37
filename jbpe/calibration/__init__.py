"""Methods that turn a table of counts into a Calibration."""
