import numpy as np
import pytest

import jbpe
from jbpe.calibration.options import Options
from jbpe.calibration.readout.sample import samples

LINE = np.array([False])


@pytest.fixture
def sample_of(quick, monkeypatch):
    monkeypatch.setattr("jbpe.calibration.gp.search.PLAUSIBLE", 0.0)  # no priors are averaged

    def sample(x, values, errors=None, wraps=LINE, **options):
        data = jbpe.Readings(x, values, errors)
        return samples(data, data.points, wraps, Options(**quick | options))[0]

    return sample
