import numpy as np
import pytest

import jbpe
from jbpe.calibration.options import Options
from jbpe.calibration.readout.sample import samples

LINE = np.array([False])


@pytest.fixture
def sample_of(quick_search):
    def sample(x, values, errors=None, wraps=LINE):
        data = jbpe.Readings(x, values, errors)
        return samples(data, data.points, wraps, Options())[0]

    return sample
