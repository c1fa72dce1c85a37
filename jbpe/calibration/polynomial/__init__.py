"""The plain fit that a lab would make: a polynomial, perhaps in logarithms."""
