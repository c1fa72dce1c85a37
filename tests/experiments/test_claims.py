import numpy as np

from jbpe.experiments import claims


def test_bounds_are_judged_on_the_right_side():
    assert [claims.at_most("x", value, 1).holds for value in (1, 1.1)] == [True, False]
    assert [claims.at_least("x", value, 1).holds for value in (1, 0.9)] == [True, False]
    assert claims.within("x", [0.95, 0.8, 0.97], 0.9, 1) == ("x in [0.9, 1]", 0.8, False)


def test_a_failed_measurement_does_not_hold():
    found = claims.at_most("x", float("nan"), 1).as_json()
    assert (found["measured"], found["holds"]) == (None, False)


def test_total_variation():
    assert claims.distance(np.array([1, 1, 0]), np.array([0, 5, 5])) == 0.5
