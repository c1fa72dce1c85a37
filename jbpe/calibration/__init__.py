"""Methods that turn a table of counts into a Calibration."""

# Each module has `fit(data, periods, seed, progress, *, options)`, and is imported only if used.
METHODS = {"smooth": "driver", "network": "network", "histogram": "histogram"}
