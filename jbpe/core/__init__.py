"""A curve is a penalised regression: pure functions over pytrees, for NumPy and JAX alike."""
