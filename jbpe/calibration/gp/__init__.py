"""Gaussian-process regression over θ, scaled to run from 0 to 1. docs/model.md has the equations."""
