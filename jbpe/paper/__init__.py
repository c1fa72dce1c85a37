"""The paper's method, and its baseline.

Nolan, Smerzi and Pezzè, "A machine learning approach to Bayesian parameter estimation".
Equation numbers in this package are the paper's. docs/paper.md leads through it.
"""
