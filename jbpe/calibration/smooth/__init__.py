"""The default method: a Gaussian-process likelihood that knows its own error."""
