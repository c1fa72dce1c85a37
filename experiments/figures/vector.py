"""Several parameters: each one's error against m, beside the Cramér-Rao matrix."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

import jbpe
from jbpe.evaluation.sweep import draw_counts
from jbpe.physics import ReadingSensor, Sensor
from jbpe.plots import style

from ..claims import Claim, at_most, within
from ..drawing import Numbers, bound, coverage_axis, page
from ..study import Study, fisher_matrix

INNER = (0.15, 0.85)  # of the range: nearer the ends, they would help the estimate
STEP = 1e-3  # of the range, for slopes and curvatures


@dataclass
class Settings:
    points: int
    shots: int
    m: list[int]
    runs: int


def compute(settings: Settings, study: Study) -> Numbers:
    sensor = study.any_sensor()
    rng = np.random.default_rng(study.stream("vector"))
    low, high = np.transpose(sensor.ranges)
    theta = rng.uniform(low, high, (settings.points, len(low)))
    truth = low + (high - low) * rng.uniform(*INNER, (settings.runs, len(low)))
    if isinstance(sensor, Sensor):
        counts = draw_counts(rng, sensor.likelihood(theta), settings.shots, 1)[0]
        calibration = study.calibrate(
            jbpe.CalibrationData(theta, sensor.outcomes, counts, sensor.settings)
        )
        m = settings.shots * np.sort(settings.m)
        found = [
            jbpe.estimate(calibration, draw_counts(rng, sensor.likelihood(truth), n, 1)[0])
            for n in m
        ]
    else:
        scan = jbpe.Readings(theta, sensor.sample(study.key("scan"), theta))
        calibration, m = study.calibrate(scan), np.sort(settings.m)
        runs = (sensor.sample(study.key(f"runs {n}"), truth.repeat(n, axis=0)) for n in m)
        found = [
            jbpe.estimate(calibration, readings=np.reshape(x, (len(truth), n, -1)))
            for x, n in zip(runs, m)
        ]
    covariance = np.median(
        np.linalg.inv([_fisher(sensor, study, x, STEP * (high - low)) for x in truth]), axis=0
    )
    return {
        "caption": (
            f"The {study.learner()} method on {study.describe()}, calibrated at "
            f"{settings.points:,} random values of its {len(low)} parameters. Errors are medians "
            f"over {settings.runs:,} runs, at random θ within the range."
        ),
        "m": m,
        # Medians, since a rare look-alike would decide a mean; scaled to be σ for a Gaussian.
        "error": [1.4826 * np.median(abs(p.mean - truth), axis=0) for p in found],
        "coverage": [np.mean(p.covers(truth)) for p in found],
        "bound": covariance,
    }


def _fisher(
    sensor: Sensor | ReadingSensor, study: Study, theta: np.ndarray, sizes: np.ndarray
) -> Float[np.ndarray, "P P"]:
    """Of one shot: the covariance of the score."""
    if isinstance(sensor, Sensor):
        return fisher_matrix(sensor, theta, sizes)
    steps = np.diag(sizes)
    readings = sensor.sample(study.key("score"), np.tile(theta, (400, 1)))
    after, before = (
        np.asarray(sensor.log_likelihood(readings, theta + x)) for x in (steps, -steps)
    )
    return np.cov((after - before) / (2 * sizes), rowvar=False)


def claims(numbers: Numbers) -> list[Claim]:
    ratio = numbers["error"][0] / np.sqrt(np.diagonal(numbers["bound"]) / numbers["m"][0])
    return [
        at_most("At the least m: error / Cramér-Rao bound, worst parameter", ratio.max(), 1.25),
        within("Joint 95% regions: worst coverage", numbers["coverage"], 0.9, 0.99),
    ]


def draw(numbers: Numbers, paths: list[Path]) -> None:
    m = numbers["m"]
    widths = np.sqrt(np.diagonal(numbers["bound"]))
    names = [f"θ{index + 1}" for index in range(len(widths))]
    with page(numbers, 9, 3.3, paths) as figure:
        errors, coverage, matrix = axes = figure.subplots(1, 3)
        for name, error, marker in zip(names, (numbers["error"] / widths).T, style.MARKERS):
            errors.loglog(m, error, marker + "-", label=name)
        errors.plot(m, m**-0.5, **bound("Cramér-Rao bound"))
        errors.set(xlabel="shots m", ylabel="error / the bound of one shot")
        coverage.semilogx(m, numbers["coverage"], "ko-", label="joint region")
        coverage.set_xlabel("shots m")
        coverage_axis(coverage)
        image = matrix.imshow(numbers["bound"] / np.outer(widths, widths), "RdBu", vmin=-1, vmax=1)
        matrix.set(
            xticks=range(len(names)), yticks=range(len(names)), xticklabels=names, yticklabels=names
        )
        matrix.set_title("the bound's correlations")
        figure.colorbar(image, ax=matrix)
        style.letter(axes)
        style.legend_below(figure, *figure.axes, columns=9)
