"""Matplotlib drawings, made without pyplot so that no display is needed."""
