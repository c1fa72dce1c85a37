"""The sizes of one loading's slow noise: the prior of eq. (30), and draws from its posterior.

The draws come from a sequential Monte Carlo sampler (Del Moral, Doucet and Jasra 2006).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jbpe.calibration.drift.history import BINS, BinnedRows, padded
from jbpe.model import kalman
from jbpe.model.drift import RELAXING, SHAPES, STATES, TIMED, TREND, VISIT, StateBasis

PARTICLES = 64
TERMS = 6  # the sizes of the relaxing part, flicker, walk, trend and visit; and the first's τ
# The prior probability of each term. A trend must be plain, since it is extrapolated for good.
PRESENT = np.array([0.3, 0.4, 0.6, 0.005, 0.3])
ABSENT = 0.4  # of a term's side of the cube, whatever its prior: so the particles try them all
RELAXATIONS = 10  # in a scan, at least; a slower part cannot be told from a walk
FAINTEST = 0.3  # over the number of rows: no scan could show a fainter term
LOUDEST, FLAT = 1e6, 1e8  # variances, over that of one row's white noise
RELAXATIONS_IN_A_SHAPE = 3  # at least, for a part that a single sweep can tell from its curves
MOVES, MOST_STAGES = 2, 25
KNOWN, UNKNOWN = 1e9, 0.1  # the rows that the tables' own white noise is worth

Particles = Float[np.ndarray, "H terms"]  # in the unit cube


@dataclass(frozen=True)
class SpectrumPrior:
    basis: StateBasis
    rows: int
    shapes: int  # of Φ, that the curves are free to take
    one_sweep: bool

    def sizes(self, particles: Particles) -> Float[np.ndarray, "states H"]:
        """s, in units of the white noise of one row."""
        basis, faintest = self.basis, FAINTEST / self.rows
        place = (particles.T[:-1] - ABSENT) / (1 - ABSENT)
        relaxing, flicker, walk, trend, visit = (
            (place > 0) * faintest * (LOUDEST / faintest) ** place
        )
        log_times, slow = np.log(basis.correlation_times[:-1]), not self.one_sweep
        longest = np.log(
            basis.duration / (RELAXATIONS if slow else RELAXATIONS_IN_A_SHAPE * self.shapes)
        )
        log_time = log_times[0] + particles[:, -1] * max(longest - log_times[0], 0)
        nearness = (1 - abs(log_times[:, None] - log_time) / (log_times[1] - log_times[0])).clip(0)
        sizes = np.zeros((STATES, len(particles)))
        sizes[: RELAXING - 1] = nearness * relaxing + slow * flicker
        sizes[RELAXING - 1] = slow * walk * basis.correlation_times[-1] / basis.duration / 2
        sizes[TREND], sizes[VISIT] = slow * trend, visit
        sizes[TIMED:] = FLAT * (np.arange(SHAPES) < self.shapes)[:, None]
        return sizes

    def steady(self) -> Particles:
        """No term; but in one sweep a visit's is the curves' own scatter, of any size."""
        particles = np.zeros((PARTICLES if self.one_sweep else 1, TERMS))
        particles[1:, -2] = np.linspace(ABSENT, 1, len(particles) - 1)
        return particles


class Evidence(NamedTuple):
    log: Float[np.ndarray, " H"]
    white: Float[np.ndarray, " H"]  # over that of the tables


def evidence(
    prior: SpectrumPrior, binned: BinnedRows, known_noise: bool
) -> Callable[[Particles], Evidence]:
    """Eq. (29) times the terms' prior odds, for a loading whose mean information in a row is 1."""
    rows, count = padded(binned.observations, BINS), len(binned.observed)
    effective_shots = KNOWN if known_noise else UNKNOWN
    dof = effective_shots + max(binned.observed.sum() - prior.shapes, 1)

    def of(particles: Particles) -> Evidence:
        sizes = prior.sizes(particles)
        state = kalman.advance(kalman.stationary(sizes), sizes, rows, count)
        white = (effective_shots + np.asarray(state.squares)) / dof
        log = -(np.asarray(state.log_determinant) + dof * np.log(white)) / 2
        odds = np.where(
            particles[:, :-1] > ABSENT, PRESENT / (1 - PRESENT) * ABSENT / (1 - ABSENT), 1
        )
        log += np.log(odds).sum(axis=1)
        return Evidence(np.nan_to_num(log, nan=-np.inf), white)

    return of


def sample(log_evidence: Callable[[Particles], np.ndarray], rng: np.random.Generator) -> Particles:
    """Sequential Monte Carlo: the evidence is let in by steps that each keep half the particles."""
    particles, left = rng.random((PARTICLES, TERMS)), 1.0
    log = log_evidence(particles)
    for _ in range(MOST_STAGES):
        power = left
        while (softmax(power * log) ** 2).sum() > 2 / PARTICLES and power > 1e-9:
            power *= 0.8
        kept = resample(softmax(power * log))
        left = left - power
        particles, log = move(log_evidence, particles[kept], log[kept], 1 - left, MOVES, rng)
        if not left:
            break
    return particles


def resample(weights: Float[np.ndarray, " H"]) -> np.ndarray:
    picks = np.searchsorted(np.cumsum(weights), (np.arange(len(weights)) + 0.5) / len(weights))
    return picks.clip(max=len(weights) - 1)


def move(
    log_evidence: Callable[[Particles], np.ndarray],
    particles: Particles,
    log: Float[np.ndarray, " H"],
    power: float,
    moves: int,
    rng: np.random.Generator,
) -> tuple[Particles, Float[np.ndarray, " H"]]:
    """Metropolis steps. Some terms follow the difference of two particles, and one may be drawn
    anew from the prior, since most terms are bounded on one side only."""
    for _ in range(moves):
        apart = rng.permutation(particles) - rng.permutation(particles)
        step = 0.6 * apart + 0.005 * rng.standard_normal(particles.shape)
        step *= rng.random(particles.shape) < 0.5
        proposal = 1 - abs(1 - abs(particles + step))
        anew = rng.integers(2 * TERMS, size=(len(particles), 1)) == np.arange(TERMS)
        proposal = np.where(anew, rng.random(particles.shape), proposal)
        proposed = log_evidence(proposal)
        taken = np.log(rng.random(len(log))) < power * (proposed - log)
        particles = np.where(taken[:, None], proposal, particles)
        log = np.where(taken, proposed, log)
    return particles, log
