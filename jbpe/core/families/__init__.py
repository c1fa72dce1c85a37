"""How shots scatter about a curve."""
