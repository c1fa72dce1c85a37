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


def test_every_tag_and_field_that_the_release_saved_is_still_known():
    for tag, saved in json.loads((FIXTURES / "format-4-tags.json").read_text()).items():
        # In this order too: a file lists the shapes of its leaves.
        assert list(field_names(KINDS[tag]))[: len(saved)] == saved, tag
