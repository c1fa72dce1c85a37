"""Small inputs that several files of tests build."""

import numpy as np

from jbpe.calibration.smooth import scan
from jbpe.model.features import Expansion, linear


def identity_features(size):
    return linear(Expansion(), np.zeros(size), np.eye(size))


def sampled_tally(rng, p, shots, x, options):
    """Multinomial counts along one parameter that does not wrap."""
    counts = 1.0 * rng.multinomial(shots, p).T
    return scan.tally(x[:, None], counts, np.array([False]), options)
