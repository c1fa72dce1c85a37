"""A saved model must go on meaning what it meant when it was written."""

import json
from pathlib import Path

import numpy as np
import pytest

import jbpe

FIXTURES = Path(__file__).parents[1] / "fixtures"
RECORDED = json.loads((FIXTURES / "format-3.json").read_text())
pytestmark = pytest.mark.parametrize("name", RECORDED)


def assert_recorded(calibration, name, kind):
    posterior = jbpe.estimate(calibration, **RECORDED[name]["shots"])
    for summary, expected in RECORDED[name][kind].items():
        np.testing.assert_allclose(getattr(posterior, summary), expected, rtol=1e-5)


def test_the_model_gives_the_tables_that_were_saved_with_it(name):
    saved = jbpe.load(FIXTURES / f"format-3-{name}.npz")
    assert_recorded(saved, name, "saved")
    again = jbpe.with_model(saved, saved.model)
    assert_recorded(again, name, "saved")
    for found, expected in zip(again.uncertainty, saved.uncertainty):
        if expected is not None:
            np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_model_refits_as_it_did(name):
    saved = jbpe.load(FIXTURES / f"format-3-{name}.npz")
    with np.load(FIXTURES / "format-3-other-scans.npz") as scans:
        model = jbpe.refit(saved.model, scans[name])
    assert_recorded(jbpe.with_model(saved, model), name, "refitted")
