"""Matplotlib drawings. Those that go to a file need no display."""
