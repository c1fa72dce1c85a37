"""All methods side by side, each at its best: error against calibration shots, and coverage."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

import jbpe
from jbpe.plots import style

from .. import Config, baselines
from ..claims import Claim, at_most, within
from ..drawing import Numbers, coverage_axis, page, ratio_axis, series
from ..study import Study, exact, spread_over

METHODS = (
    "smooth",
    "network, the paper's recipe",
    "histogram, best cell size",
    "kernel smoother, best width",
    "fit of the right formula",
    "fit of a slightly wrong formula",
    "exact",
)
EXACT_POINTS = 16384
NEAR_ERRORS, NEAR_COVERAGE = (0.9, 20), (0.85, 1.0)  # what the lower panels show


@dataclass
class Settings:
    points: int
    training_sizes: list[int]
    sets: int
    network: Config
    network_sets: int
    pseudocount: float
    cell_sizes: list[int]
    kernel_widths: list[float]
    formula_bend: float
    fixed_m: int
    m: list[int]
    thetas: int
    sequences: int


def compute(settings: Settings, study: Study) -> Numbers:
    sensor = study.plain_sensor()
    sizes = sorted(settings.training_sizes)
    m = sorted(settings.m)
    thetas, ideal = spread_over(sensor, settings.thetas), exact(sensor, EXACT_POINTS)

    def measure(calibrations: list[jbpe.Calibration], shots: list[int], name: str) -> np.ndarray:
        """(calibrations, thetas, shots)."""
        return study.sweep(sensor, calibrations, thetas, shots, settings.sequences, [name])[name][0]

    least = measure([ideal], [settings.fixed_m], "error")
    errors, totals = [], []
    for shots in sizes:
        purposes = ["scan", *(f"scan {i}" for i in range(1, settings.sets))]
        scans = [study.scan(sensor, settings.points, shots, purpose) for purpose in purposes]
        # For each method, its variants; for each of those, a calibration from each scan.
        methods = [
            [[study.calibrate(data, "smooth") for data in scans]],
            [
                [
                    study.calibrate(data, "network", **settings.network)
                    for data in scans[: settings.network_sets]
                ]
            ],
            [
                [
                    jbpe.calibrate(
                        baselines.pooled(data, size), "histogram", pseudocount=settings.pseudocount
                    )
                    for data in scans
                ]
                for size in settings.cell_sizes
            ],
            [
                [baselines.kernel_smoother(data, width) for data in scans]
                for width in settings.kernel_widths
            ],
            [[baselines.formula_fit(data, sensor, 0) for data in scans]],
            [[baselines.formula_fit(data, sensor, settings.formula_bend) for data in scans]],
            [[ideal]],
        ]
        best, row = [], []
        for variants in methods:  # the truth picks the best, which no lab could do
            found = [
                _mean(np.log(measure(each, [settings.fixed_m], "error") / least))
                for each in variants
            ]
            best.append(variants[index := int(np.argmin([log[0, 0] for log in found]))])
            row.append(np.exp(found[index][0]) * [[1], found[index][1]])
        errors.append(row)
        totals.append(scans[0].counts.sum())
    return {
        "caption": (
            f"Methods on {study.describe()}, calibrated at {settings.points:,} values of θ. "
            f"Means over {settings.thetas} true θ, {settings.sequences:,} runs at each, and "
            f"{settings.sets} scan(s); {min(settings.sets, settings.network_sets)} for the "
            "network. The lower panels enlarge the upper ones."
        ),
        "calibration_shots": totals,
        "fixed_m": settings.fixed_m,
        "m": m,
        # (METHODS, 2, points): value and error. The error is over the exact likelihood's.
        "error": np.concatenate(errors, axis=-1),
        "coverage": [_mean(measure(calibrations, m, "coverage")) for calibrations in best],
    }


def _mean(values: Float[np.ndarray, "sets thetas m"]) -> Float[np.ndarray, "2 m"]:
    """Over θ and scans, and its error from their spread."""
    flat = values.reshape(-1, values.shape[-1])
    return np.array([flat.mean(axis=0), flat.std(axis=0) / np.sqrt(len(flat))])


def claims(numbers: Numbers) -> list[Claim]:
    error = numbers["error"][:, 0]
    totals = numbers["calibration_shots"]
    few = abs(np.log(25 * totals / totals[-1])).argmin()
    late = numbers["m"] >= min(100, numbers["m"].max())
    fewer = f"{totals[-1] / totals[few]:g} times fewer calibration shots"
    coverage = numbers["coverage"][0, 0, late]
    return [
        at_most(f"smooth, m={numbers['fixed_m']}: squared error / exact", error[0, -1], 1.25),
        at_most(f"smooth with {fewer}: squared error / network's", error[0, few] / error[1, -1], 1),
        at_most(
            "smooth: squared error / the best other without a model",
            (error[0] / error[1:4].min(axis=0)).max(),
            1,
        ),
        within(f"smooth, m ≥ {numbers['m'][late][0]}: worst coverage", coverage, 0.92, 0.98),
    ]


def draw(numbers: Numbers, paths: list[Path]) -> None:
    totals = numbers["calibration_shots"]
    error, coverage = numbers["error"], numbers["coverage"]
    with page(numbers, 7.2, 5.4, paths) as figure:
        axes = figure.subplots(2, 2, sharex="col", height_ratios=[1, 2])
        for left, right in axes:
            for index, name in enumerate(METHODS):
                series(left, totals, error[index], name, index)
                series(right, numbers["m"], coverage[index], name, index)
            coverage_axis(right)
        (all_errors, all_coverage), (near_errors, near_coverage) = axes
        all_errors.set(
            yscale="log", ylabel="squared error / exact", title=f"error at m = {numbers['fixed_m']}"
        )
        all_coverage.set(title=f"coverage, {totals[-1]:,} calibration shots")
        near_errors.set(xscale="log", xlabel="calibration shots", ylim=NEAR_ERRORS)
        ratio_axis(near_errors)
        near_coverage.set(xscale="log", xlabel="shots m", ylim=NEAR_COVERAGE)
        style.letter(axes)
        style.legend_below(figure, *figure.axes, columns=3)
