"""Coverage on simulated detectors that clip, round or jitter, and beside kinks and knees.

python -m jbpe.experiments.benchmarks.detectors [WORD ...]
"""

import sys

import numpy as np

from jbpe.experiments.benchmarks.choices import Draw, Trial, score


def _readings(sensor: str, draw: Draw, points: int, shots: int, m: int) -> Trial:
    return Trial(sensor, draw, np.linspace(0, 1, points), shots, m, 24, counted=False)


def _kink(sensor: str, up: Draw) -> Trial:
    def draw(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
        return np.stack([1 - up(rng, t), up(rng, t)], axis=-1)

    return Trial(sensor, draw, np.linspace(0, 1, 60), 500, 2000, 20, truths=(0.5, 0.6))


def _one_part_clips(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    signal = np.c_[np.cos(3 * t), np.sin(3 * t)] + rng.normal(0, 0.05, (len(t), 1))
    return rng.normal(signal, 0.05).clip(max=[np.inf, 0.75])


def _spiral(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    t = rng.normal(t, 0.03)
    return rng.normal(np.c_[np.cos(7 * t), np.sin(7 * t)] * (1.2 - t[:, None]), 0.03)


def _pinch_off(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    current = np.tanh(6 * np.maximum(t - 0.45, 0)) ** 2 * (1 + 0.08 * np.sin(45 * t))
    return current + (3e-6 + 0.003 * current) * rng.standard_normal(len(t))


SENSORS = [
    _readings(
        "clips at both ends",
        lambda rng, t: rng.normal(np.sinh(3 * t - 1.5), 0.1).clip(-1, 1.2),
        *(60, 1, 50),
    ),
    _readings(
        "clips, with Student noise of ν = 3",
        lambda rng, t: np.maximum(t + 0.03 * rng.standard_t(3, len(t)), 0.3),
        *(40, 30, 200),
    ),
    _readings("I and Q with correlated noise; Q clips", _one_part_clips, 40, 10, 100),
    _readings(
        "rounds to 0.07, with noise of 0.014",
        lambda rng, t: 0.07 * np.round(rng.normal(t + t**2 / 2, 0.014) / 0.07) + 0.013,
        *(80, 5, 500),
    ),
    _readings(
        "rounds to 16 codes, and clips at both",
        lambda rng, t: np.round(rng.normal(22 * t - 3, 0.3)).clip(0, 15),
        *(50, 20, 1000),
    ),
    _readings("θ jitters on a spiral", _spiral, 80, 1, 1),
    _readings("θ jitters on a spiral; runs of 30", _spiral, 80, 1, 30),
    _kink("beside a corner", lambda _, t: 0.15 + 0.2 * t + 1.2 * np.maximum(t - 0.55, 0)),
    _kink("beside a cusp", lambda _, t: 0.15 + 0.3 * t + 0.5 * np.maximum(t - 0.55, 0) ** 0.6),
    Trial("a pinch-off curve", _pinch_off, np.linspace(0, 1, 120), 1, 1, 6, counted=False),
    _readings(
        "a quiet floor, then a threshold",
        lambda rng, t: rng.normal(x := np.maximum(t - 0.35, 0), 1e-5 + 0.01 * x**0.5),
        *(60, 5, 5),
    ),
]


def main(words: list[str]) -> None:
    print("| sensor | coverage |\n|---|---|")
    for trial in SENSORS:
        if not words or any(word in trial.sensor for word in words):
            print(f"| {trial.sensor} | {score(trial)[1]:.1%} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
