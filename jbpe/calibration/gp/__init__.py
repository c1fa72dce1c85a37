"""Gaussian-process regression over θ, scaled to run from 0 to 1. See docs/model.md."""
