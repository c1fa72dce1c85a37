"""What the choice of a scan's points gains: `python -m jbpe.experiments.scan_design`."""

from collections.abc import Callable

import numpy as np

import jbpe

POINTS, NOISE, SCANS, SHOTS = 60, 0.01, 12, 100
Curve = Callable[[np.ndarray], np.ndarray]
Design = Callable[[Curve, np.random.Generator], jbpe.Readings]


def fringe(theta: np.ndarray) -> np.ndarray:
    return np.cos(np.pi * theta)


def edge(theta: np.ndarray) -> np.ndarray:
    return 0.2 * theta + np.tanh((theta - 0.45) / 0.02)


def at(theta: np.ndarray) -> Design:
    return lambda curve, rng: jbpe.Readings(theta, rng.normal(curve(theta), NOISE))


def focused(low: float, high: float) -> Design:
    """Five sixths of the points lie in the working range."""
    return at(np.r_[np.linspace(0, 1, POINTS // 6), np.linspace(low, high, 5 * POINTS // 6)])


def by_learner(curve: Curve, rng: np.random.Generator) -> jbpe.Readings:
    from adaptive import Learner1D

    learner = Learner1D(None, bounds=(0, 1))
    for _ in range(POINTS):
        (theta,), _ = learner.ask(1)
        learner.tell(theta, rng.normal(curve(np.array(theta)), NOISE))
    return jbpe.Readings(*np.transpose(sorted(learner.data.items())))


def judged(curve: Curve, design: Design, low: float, high: float) -> tuple[float, float]:
    """The mean squared error and the coverage, over the working range."""
    results = []
    for rng in map(np.random.default_rng, range(SCANS)):
        calibration = jbpe.calibrate(design(curve, rng))
        truth = rng.uniform(low, high, 100)
        runs = rng.normal(curve(truth)[:, None], NOISE, (len(truth), SHOTS))
        posterior = jbpe.estimate(calibration, readings=runs)
        results.append([np.mean((posterior.mean - truth) ** 2), posterior.covers(truth).mean()])
    squared_error, coverage = np.mean(results, axis=0)
    return squared_error, coverage


def main() -> None:
    print("| sensor | working range | scan | squared error, over an even scan's | coverage |")
    for curve, name, design, ends in (
        (fringe, "focused", focused(0.1, 0.9), (0.1, 0.9)),
        (fringe, "focused", focused(0.45, 0.55), (0.45, 0.55)),
        (edge, "Learner1D", by_learner, (0.42, 0.48)),
    ):
        even, chosen = (judged(curve, x, *ends) for x in (at(np.linspace(0, 1, POINTS)), design))
        cells = curve.__name__, ends, name, f"{chosen[0] / even[0]:.2f}", f"{chosen[1]:.0%}"
        print("|", " | ".join(map(str, cells)), f"(even: {even[1]:.0%}) |", flush=True)


if __name__ == "__main__":
    main()
