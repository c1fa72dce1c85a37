"""A saved model must go on meaning what it meant when it was written."""

import json
from pathlib import Path

import numpy as np
import pytest

import jbpe
from jbpe.io.stored_trees import KINDS, field_names

FIXTURES = Path(__file__).parents[1] / "fixtures"
RECORDED = {
    f"format-{version}-{name}": recorded
    for version in (4, 5, 6)
    for name, recorded in json.loads((FIXTURES / f"format-{version}.json").read_text()).items()
}


@pytest.mark.parametrize("name", RECORDED)
def test_a_saved_calibration_gives_what_it_gave(name):
    recorded = RECORDED[name]
    posterior = jbpe.estimate(jbpe.load(FIXTURES / f"{name}.npz"), **recorded["shots"])
    for summary, expected in recorded["saved"].items():
        np.testing.assert_allclose(getattr(posterior, summary), expected, rtol=1e-3)


@pytest.mark.parametrize(
    "name", ["two-parameters-lattice", "two-parameters-kernel", "thermistor", "cell", "counted-map"]
)
def test_a_saved_calibration_refits_to_its_own_scan_within_its_error(name):
    saved, recorded = jbpe.load(FIXTURES / f"format-6-{name}.npz"), RECORDED[f"format-6-{name}"]
    with np.load(FIXTURES / "format-6-scans.npz") as scans:
        again = jbpe.with_model(saved, jbpe.refit(saved.model, scans[name]))
    posterior = jbpe.estimate(again, **recorded["shots"])
    assert (abs(posterior.mean - recorded["saved"]["mean"]) < 0.3 * posterior.std).all()
    np.testing.assert_allclose(posterior.std, recorded["saved"]["std"], rtol=0.25)


@pytest.mark.parametrize("name", ["format-5-polynomial", "format-6-thermistor"])
def test_saved_polynomials_give_the_tables_that_were_saved_with_them_and_save_again(name, tmp_path):
    jbpe.save(saved := jbpe.load(FIXTURES / f"{name}.npz"), tmp_path / "again.npz")
    again = jbpe.with_model(saved, jbpe.load(tmp_path / "again.npz").model)
    (found,), (expected,) = again.readout.densities, saved.readout.densities
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-12)
    np.testing.assert_allclose(found.scale, expected.scale, rtol=1e-9)
    np.testing.assert_allclose(again.uncertainty.overall, saved.uncertainty.overall, rtol=1e-9)


def test_every_tag_and_field_that_the_release_saved_is_still_known():
    for tag, saved in json.loads((FIXTURES / "format-4-tags.json").read_text()).items():
        assert set(saved) <= set(field_names(KINDS[tag])), tag
