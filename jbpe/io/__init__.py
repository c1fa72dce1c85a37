"""Reading scans and shots; saving calibrations."""
