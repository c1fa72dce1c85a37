"""Methods that turn a scan into a Calibration."""

# Each module has `fit(data, periods, seed, progress, *, options)`, and is imported only if used.
METHODS = {
    "smooth": "jbpe.calibration.driver",
    "network": "jbpe.paper.network",
    "spline-network": "jbpe.paper.spline_network",
    "histogram": "jbpe.paper.histogram",
}
