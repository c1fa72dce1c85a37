"""The lab's formula: how it is called, its bounds, its errors, and its weight against a curve."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jbpe
from jbpe.calibration.fitted_formula import FittedFormula
from jbpe.calibration.lab_formula import LabFormula, understood

X = np.linspace(0, 1, 20)[:, None]
close = np.testing.assert_allclose


def lab_of(formula, guess, bounds=None, shapes=((),), normalised=False):
    return LabFormula(understood(formula, guess, bounds), lambda x: x[:, 0], shapes, 1, normalised)


def solved(lab, values):
    return lab.solve(
        lambda a: (lab(X, a).ravel() - values) / 0.1,
        lambda a: lab.slopes(X, a).reshape(len(X), -1) / 0.1,
    )


def test_parameters_reach_the_formula_by_name_or_by_place():
    def formula(t, a, /, b, c=5.0, **more):
        return a + 10 * b + 100 * c + 1000 * more["d"] + t

    written = understood(formula, {"d": 4, "b": 2, "a": 1}, None)
    assert written.names == ("a", "b", "d")
    assert written.function(0.5, written.guess) == 4521.5
    assert understood(lambda t, a=2, b=3.0, c="x": t, None, None).guess.tolist() == [2, 3]
    assert understood(lambda t, a=2, b=3: t, [7, 8], None).names == ("a", "b")
    assert understood(lambda t, a, b, c=1: t, [7, 8, 9], None).names == ("a", "b", "c")
    assert understood(lambda t, a: t, [7, 8], None).names == ("a[0]", "a[1]")


@pytest.mark.parametrize("bounds", [{"a": (0, 9), "b": (0, 9, 1)}, {"a": (2, 9)}, ([1, 2], [1, 3])])
def test_bounds_must_be_pairs_around_the_guess(bounds):
    with pytest.raises(jbpe.InputError, match="bounds"):
        understood(lambda t, a, b: t, [1, 2], bounds)


def test_complex_values_become_parts_and_strings_are_normalised():
    def formula(t, a):
        return a[0] * np.c_[t + 1j, 2 + 3j * t]

    found = lab_of(formula, [2], shapes=[(2,)])(X, np.array([2.0]))
    close(found[:, 0], 2 * np.c_[X, 1 + 0 * X, 2 + 0 * X, 3 * X])
    shares = lab_of(lambda t, a: np.c_[a[0] + t, 1 + 0 * t], [2], None, [(2,)], True)
    close(shares(X, np.array([2.0]))[:, 0], np.c_[2 + X, 1 + 0 * X] / (3 + X))


@pytest.mark.parametrize(
    ("low", "high", "at_bound"),
    [(-9.0, 9.0, False), (-9.0, 2.5, True), (3.4, 9.0, True), (2.9, 4.0, False), (2, 3.01, False)],
)
def test_a_bounded_fit_is_scipys_and_holds_what_ends_at_a_bound(low, high, at_bound):
    design, values = np.c_[1 + 0 * X, X], -1 + 3 * X[:, 0]
    lab = lab_of(lambda t, a, b: a + b * t, [5, (low + 3 * high) / 4], {"b": (low, high)})
    found = solved(lab, values)
    close(found.values, optimize.lsq_linear(design, values, ([-99, low], [99, high])).x, atol=1e-4)
    close(found.covariance, 0.01 * np.linalg.inv(design.T @ design))
    assert found.at_bound.tolist() == [False, at_bound]
    held = np.diag([0.01 / 20, 0]) if at_bound else found.covariance
    close(found.root @ found.root.T, held, atol=1e-12)
    assert lab.notes(found) == ["the formula's b ended at a bound"] * at_bound


def test_finite_differences_resolve_a_narrow_line_far_from_zero():
    def line(t, centre, height):
        return height * special.expit((np.asarray(t) + 1e9 - float(centre)) / 0.2)

    at = np.array([1e9 + 0.4, 3e-7])
    shape = special.expit((X - 0.4) / 0.2)
    expected = np.c_[-3e-7 * shape * (1 - shape) / 0.2, shape]
    close(lab_of(line, at).slopes(X, at)[:, 0, 0], expected, rtol=1e-3)
    edge = lab_of(lambda t, a: np.sqrt(float(a[0])) ** 2 * np.asarray(t), [0.0], (0, 1))
    close(edge.slopes(X, np.zeros(1)).ravel(), X[:, 0])


def test_a_parameter_is_shown_to_the_second_digit_of_its_error():
    errors = np.array([0.0123, 5.0])
    fitted = FittedFormula.of("ab", np.array([123.456789, 0.31234]), np.diag(errors**2), fits=True)
    assert fitted.rows() == [("a", "123.4568 ± 0.012"), ("b", "0.31 ± 5")]


def test_slopes_are_exact_in_jax_and_take_one_difference_where_the_first_step_suits():
    at, calls = np.array([2.0, 0.7]), []
    expected = np.c_[np.sin(0.7 * X), 2 * X * np.cos(0.7 * X)]
    exact = lab_of(lambda t, a: a[0] * jnp.sin(a[1] * t), at)
    close(exact.slopes(X, at)[:, 0, 0], expected, rtol=1e-14)

    def plain(t, a):
        calls.append(float(a[0]))
        return float(a[0]) * np.sin(float(a[1]) * np.asarray(t))

    close(lab_of(plain, at).slopes(X, at)[:, 0, 0], expected, rtol=1e-7)
    close(calls, [2, 2 - 2e-6, 2 + 2e-6, 2, 2, 2], rtol=1e-12)


def test_a_formula_that_does_not_fit_says_so():
    right, wrong = (FittedFormula.of("a", np.ones(1), np.eye(1), fits=x) for x in (True, False))
    assert repr(wrong) == repr(right) + "\nthe scan departs from the formula"


def test_shares_are_normalised_within_each_setting():
    def formula(t, a):
        return a[0] + t[:, None, None] * np.arange(6).reshape(2, 3)

    lab = LabFormula(understood(formula, [1], None), lambda x: x[:, 0], [(2, 3)], 2, True)
    close(lab(X, np.ones(1))[-1], [[1 / 6, 2 / 6, 3 / 6], [4 / 15, 5 / 15, 6 / 15]])


@pytest.mark.parametrize("guess", [[], [[1, 2]]])
def test_a_guess_is_a_list_of_numbers(guess):
    with pytest.raises(jbpe.InputError, match="guess"):
        understood(lambda t, a: t, guess, None)


def test_one_required_parameter_is_the_whole_array():
    assert understood(lambda t, a, scale=2.0: t, [7, 8], None).names == ("a[0]", "a[1]")
    assert understood(lambda t, a=1, b=2, c=3: t, [7, 8], None).names == ("a[0]", "a[1]")


def test_a_formula_that_is_not_finite_at_one_point_is_refused():
    with pytest.raises(jbpe.InputError, match="NaN or infinity at the guess"):
        solved(lab_of(lambda t, a: a[0] / t, [1]), X[:, 0])


def test_a_step_that_changes_too_little_is_lengthened_to_the_middle_of_its_range():
    calls = []

    def faint(t, a):
        calls.append(float(a[0]))
        return 1 + 1e-2 * float(a[0]) + 0 * np.asarray(t)

    close(lab_of(faint, [1]).slopes(X, np.ones(1)), 1e-2, rtol=1e-8)
    assert len(calls) == 5
    close(calls[-1] - 1, np.sqrt(1e-7 * 1e-4) * 1.01 / 1e-2, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_fit_does_not_depend_on_the_parameters_units(unit):
    lab = lab_of(lambda t, a, b: (a + b * t) / unit, [5 * unit, unit])
    found = solved(lab, -1 + 3 * X[:, 0])
    close(found.values / unit, [-1, 3], rtol=1e-6)
    design = np.c_[1 + 0 * X, X]
    close(found.covariance / unit**2, 0.01 * np.linalg.inv(design.T @ design))


def test_a_step_stops_shrinking_at_the_last_digit_of_a_parameter():
    calls = []

    def steep(t, a):
        calls.append(float(a[0]))
        return 1 + 1e-2 * np.tanh((float(a[0]) - 1e15) / 50) + 0 * np.asarray(t)

    close(lab_of(steep, [1e15]).slopes(X, np.array([1e15])), 2e-4, rtol=1e-3)
    calls.clear()
    lab_of(lambda t, a: 100 * steep(t, a) - 99, [1e15])._difference(X, np.array([1e15]), 0)
    assert calls[-1] - 1e15 == 0.25 < calls[-3] - 1e15
