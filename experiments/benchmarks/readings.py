"""Calibration from readings: beside sbi, and how it grows."""

import contextlib
import io
import tempfile
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

import jbpe

from .timing import Row, Timing, apart, once

RUNS, GRID = 200, np.linspace(0, 1, 512)
CASES = {"iq-readout": (40, 500, 10), "spectrum": (40, 10, 1)}  # points, readings at each, and m


def draw_readings(
    case: str, rng: np.random.Generator, theta: np.ndarray, channels: int = 48
) -> np.ndarray:
    """θ runs from 0 to 1: two clouds 2.5 widths apart, or two dips under a flickering lamp."""
    if case == "iq-readout":
        excited = rng.random(len(theta)) < 0.5 - 0.45 * np.cos(3 * theta)
        return rng.standard_normal((len(theta), 2)) + np.outer(excited, [2.0, 1.5])
    detuning = abs(np.linspace(-1, 1, channels, dtype=np.float32)) - np.float32(
        0.15 + 0.6 * theta[:, None]
    )
    clean = (1 - 0.08 / (1 + (detuning / 0.12) ** 2)) * np.float32(
        rng.normal(1, 0.05, (len(theta), 1))
    )
    return clean + 0.01 * rng.standard_normal(clean.shape, np.float32)


def scan_of(case: str, points: int, repeats: int, channels: int = 48) -> jbpe.Readings:
    theta = np.repeat(np.linspace(0, 1, points), repeats)
    return jbpe.Readings(theta, draw_readings(case, np.random.default_rng(0), theta, channels))


def _accuracy(case: str, masses: Callable[[np.ndarray], Float[np.ndarray, "runs n"]]) -> str:
    rng = np.random.default_rng(1)
    m = CASES[case][2]
    truth = rng.uniform(0.05, 0.95, RUNS)
    mass = masses(draw_readings(case, rng, np.repeat(truth, m)).reshape(RUNS, m, -1))
    grid = np.linspace(0, 1, mass.shape[1])
    error = np.sqrt(np.mean((mass @ grid - truth) ** 2))
    width = np.sqrt(np.mean(mass @ grid**2 - (mass @ grid) ** 2))
    return f"at m={m}: std {width:.4f}, rms error {error:.4f}"


def ours(case: str) -> Timing:
    import jbpe.calibration.driver  # imports count on neither side

    data = scan_of(case, *CASES[case][:2])
    made = []
    seconds = once(lambda: made.append(jbpe.calibrate(data)))
    return Timing(
        seconds, note=_accuracy(case, lambda x: jbpe.estimate(made[0], readings=x).probability)
    )


def by_sbi(case: str) -> Timing:
    import torch
    from sbi.inference import NRE
    from sbi.utils import BoxUniform

    torch.manual_seed(0)
    data = scan_of(case, *CASES[case][:2])
    trained = []
    theta, values, grid = (
        torch.tensor(x, dtype=torch.float32)
        for x in (data.theta[:, None], data.values, GRID[:, None])
    )
    with tempfile.TemporaryDirectory() as logs, contextlib.chdir(logs):
        learner = NRE(BoxUniform(grid[0], grid[-1])).append_simulations(theta, values)
        with contextlib.redirect_stdout(io.StringIO()):
            seconds = once(lambda: trained.append(learner.train().eval()))

    def masses(runs: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            logs = [
                sum(trained[0](grid, x.expand(len(grid), -1)).numpy().ravel() for x in run)
                for run in torch.tensor(runs, dtype=torch.float32)
            ]
        return softmax(np.array(logs, float), axis=1)

    return Timing(seconds, note=_accuracy(case, masses))


def sbi_rows() -> Iterator[Row]:
    for case in CASES:
        target = 20 if case == "iq-readout" else None
        yield Row(f"`smooth`, {case}", apart(ours, case), "sbi's NRE", apart(by_sbi, case), target)


def growth(case: str, points: int, repeats: int, channels: int) -> Timing:
    data = scan_of(case, points, repeats, channels)
    return Timing(once(lambda: jbpe.calibrate(data)))


def growth_rows() -> Iterator[Row]:
    for work, case, points, repeats, channels in (
        ("10⁷ readings of two parts", "iq-readout", 100, 10**5, 2),
        ("2000 images of 10⁴ pixels", "spectrum", 100, 20, 10**4),
    ):
        large, small = (apart(growth, case, points, n, channels) for n in (repeats, repeats // 10))
        yield Row(f"`smooth`, {work}", large, "a tenth of them", small, at_most=10)
