name: smooth
# Each lets the fit consider one mechanism; docs/smooth.md says what it buys.
drift: true
bad_points: true
detector: true
letters: true
