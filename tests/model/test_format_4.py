"""A saved drift, kernel or detector must go on meaning what it meant when it was written."""

import json
from pathlib import Path

import numpy as np
import pytest

import jbpe

FIXTURES = Path(__file__).parents[1] / "fixtures"
RECORDED = json.loads((FIXTURES / "format-4.json").read_text())


@pytest.mark.parametrize("name", RECORDED)
def test_a_saved_calibration_gives_what_it_gave(name):
    recorded = RECORDED[name]
    posterior = jbpe.estimate(jbpe.load(FIXTURES / f"format-4-{name}.npz"), **recorded["shots"])
    for summary, expected in recorded["saved"].items():
        np.testing.assert_allclose(getattr(posterior, summary), expected, rtol=1e-3)
