import numpy as np
import pytest
from scipy import stats

from jbpe.core.tails import log_cost_of_weights, tail_weights


def test_at_their_own_weights_the_bound_is_students_density(rng):
    z = rng.standard_t(3, (7, 2))
    weight = tail_weights((z**2).sum(axis=1), 3.5, 2)
    gaussian = stats.norm.logpdf(z, 0, weight**-0.5).sum()
    expected = stats.multivariate_t(np.zeros(2), df=3.5).logpdf(z).sum()
    assert gaussian + log_cost_of_weights(weight[:, 0], 3.5, 2) == pytest.approx(expected)
