"""From a reading to its log-likelihood: learned features, and their density at each θ."""
