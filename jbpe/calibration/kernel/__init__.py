"""Curves as weights on a kernel, for two parameters or more: eq. (9)."""
