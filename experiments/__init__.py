"""One module a figure: compute the numbers, state the claims, draw."""
