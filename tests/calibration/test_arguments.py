import numpy as np
import pytest

import jbpe

GOOD = {"theta": [0, 1], "outcomes": ["g", "e"], "counts": [[1, 2], [3, 4]]}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"theta": [0, np.nan]}, "theta must be finite"),
        ({"theta": [1, 1]}, "single θ"),
        ({"theta": np.eye(2, 7)}, "up to 6 parameters"),
        ({"outcomes": [3, "+3.0"]}, "distinct"),
        ({"counts": [[1, -2], [3, 4]]}, "zero or more"),
        ({"counts": [[0.1, 0.9], [0.3, 0.7]]}, "whole numbers"),
        ({"counts": [[1, 0], [3, 0]]}, "single outcome"),
        ({"counts": [[1, 2, 3], [3, 4, 5]]}, r"shape \(2, 2\)"),
        ({"counts": np.ones((2, 3, 2))}, "settings=labels"),
    ],
)
def test_bad_data(change, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.CalibrationData(**GOOD | change)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "spline"}, "choose from smooth, network, spline-network, histogram"),
        ({"epochs": 3}, "smooth method has no option 'epochs'"),
        ({"method": "network", "hidden": 8}, "layer widths"),
        ({"method": "network", "epochs": 0}, "epochs must be"),
        ({"method": "histogram", "pseudocount": -1}, "pseudocount"),
        ({"period": -1}, "period"),
        ({"seed": 0.5}, "seed"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(jbpe.InputError, match=cause):
        jbpe.calibrate(jbpe.CalibrationData(**GOOD), **options)


@pytest.mark.parametrize("name", ["polynomials", "heavy_tails", "straight", "may_warp"])
@pytest.mark.parametrize("call", [jbpe.calibrate, jbpe.check])
def test_a_withdrawn_or_internal_switch_is_refused(call, name):
    cause = f"smooth method has no option '{name}'; it takes .*drift, bad_points, detector, letters"
    with pytest.raises(jbpe.InputError, match=cause):
        call(jbpe.CalibrationData(**GOOD), **{name: True})


def test_a_likelihood_must_be_normalised():
    with pytest.raises(jbpe.InputError, match="sum to 1"):
        jbpe.from_likelihood([0, 1], [0, 1], [[0.5, 0.6], [0.5, 0.5]])
