"""Choose each setting by expected information, and follow a θ that drifts."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import jbpe
from jbpe.errors import InputError, number_between
from jbpe.evaluation.feedback import measure
from jbpe.plots import style

from ..claims import Claim, at_least, at_most, within
from ..drawing import Numbers, coverage_axis, look, page
from ..study import Study, exact, spread_over

STRATEGIES = (
    "adaptive",
    "each setting in turn",
    "first setting only",
    "adaptive, exact likelihood",
)
EXACT_POINTS = 8192


@dataclass
class Settings:
    shots: int
    trials: int
    drift: float
    drift_shots: int
    drift_trials: int


def compute(settings: Settings, study: Study) -> Numbers:
    sensor, drift = study.sensor(), number_between("figure.drift", settings.drift, 0)
    if not sensor.settings:
        raise InputError("the adaptive figure needs a sensor with settings, such as ramsey")
    learned = study.calibrate(study.training_scan(sensor))
    thetas, shots = spread_over(sensor, settings.trials), np.arange(settings.shots)
    steady = np.repeat(thetas[:, None], settings.shots, axis=1)
    checked = np.unique(np.geomspace(1, settings.shots, 12).round().astype(int))
    plans = [None, shots % len(sensor.settings), 0 * shots, None]
    errors, coverage = [], []
    for calibration, plan in zip([learned] * 3 + [exact(sensor, EXACT_POINTS)], plans):
        record = measure(calibration, sensor.likelihood, steady, study.key("shots"), plan)
        counts = np.array([record.counts(calibration, number) for number in checked])
        posterior = jbpe.estimate(calibration, counts)
        errors.append(np.median(abs(posterior.map - thetas), axis=1))
        coverage.append(posterior.covers(thetas).mean(axis=1))

    rng = np.random.default_rng(study.stream("walk"))
    low, high = sensor.ranges[0]
    walk = rng.normal(0, drift, (settings.drift_trials, settings.drift_shots)).cumsum(axis=1)
    walk += spread_over(sensor, settings.drift_trials)[:, None]
    walk = high - abs((walk - low) % (2 * (high - low)) - (high - low))  # reflected at the ends
    tracked = measure(learned, sensor.likelihood, walk, study.key("tracking"), drift=drift)
    assert tracked.map is not None and tracked.covered is not None
    shown = settings.drift_trials // 2
    return {
        "caption": (
            f"The {study.learner()} method on {study.describe()}, {study.describe_training()} of "
            f"θ and {len(sensor.settings)} settings. (a, b) are over {settings.trials:,} trials, "
            f"at θ over the whole range; in (c), θ takes steps of {drift:g} rad."
        ),
        "shots": checked,
        "trials": settings.trials,
        "median_error": errors,  # (STRATEGIES, shots)
        "coverage": coverage,
        "walk": walk[shown],
        "tracked": tracked.map[shown],
        "tracking_coverage": tracked.covered.mean(axis=0),
        "tracking_error": np.median(abs(tracked.map - walk), axis=0),
    }


def claims(numbers: Numbers) -> list[Claim]:
    error = numbers["median_error"][:, -1]
    after = f"After {numbers['shots'][-1]} adaptive shots"
    settled = numbers["tracking_coverage"][len(numbers["walk"]) // 4 :]
    return [
        at_most(f"{after}: median error of the MAP", error[0], 0.002),
        within(f"{after}: coverage", numbers["coverage"][0, -1], 0.9, 0.99),
        at_most("Median error, adaptive / each setting in turn", error[0] / error[1], 1),
        at_least("Tracking a random walk, after the first quarter: coverage", settled.mean(), 0.9),
    ]


def draw(numbers: Numbers, paths: list[Path]) -> None:
    shots, walk = numbers["shots"], numbers["walk"]
    with page(numbers, 7.2, 5.2, paths) as figure:
        axes = figure.subplot_mosaic("ab;cc")
        for index, name in enumerate(STRATEGIES):
            marks = look(name, index)
            covered = numbers["coverage"][index]
            axes["a"].plot(shots, numbers["median_error"][index], **marks)
            error = np.sqrt(covered * (1 - covered) / numbers["trials"])
            axes["b"].errorbar(shots, covered, error, **marks)
        axes["a"].set(
            xscale="log", yscale="log", xlabel="shots", ylabel="median error of MAP (rad)"
        )
        axes["b"].set(xscale="log", xlabel="shots")
        coverage_axis(axes["b"])
        axes["c"].plot(walk / np.pi, "k", label="true θ")
        axes["c"].plot(numbers["tracked"] / np.pi, ".", color=style.SKY, markersize=3, label="MAP")
        margin = 0.6 * np.ptp(walk) + 1e-3
        limits = (walk.min() - margin) / np.pi, (walk.max() + margin) / np.pi
        axes["c"].set(xlabel="shots", ylabel="θ / π", ylim=limits, title="tracking a random walk")
        style.letter(list(axes.values()))
        style.legend_below(figure, *figure.axes, columns=3)
