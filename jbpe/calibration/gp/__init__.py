"""The search for the priors of a curve, over θ scaled to run from 0 to 1."""
