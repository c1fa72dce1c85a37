"""The posterior of an offset δ in θ, and of the size of a change, by importance sampling."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t, qmc

OFFSET_PRIOR = 0.3  # that a parameter has an offset at all
OFFSET_WIDTH = 0.03  # of the range: the scale of the offset's Cauchy prior
LEAST, MOST = 2e-4, 0.3  # of the range: the first draws are log-uniform between these
FIRST_DRAWS, LATER_DRAWS, ROUNDS = 64, 20, 4  # the draws are for each parameter
FEWEST_EFFECTIVE = 5.0  # draws, from which a proposal takes its moments
DECISIVE = 3.0  # the Bayes factor by which a reference must speak for no offset
UNFIXED = 0.015  # of the range: an offset that is known no better is not fixed

Evidence = Callable[[Float[np.ndarray, " P"]], Float[np.ndarray, " sizes"]]


class Proposal(Protocol):
    """A frozen distribution of SciPy's."""

    def pdf(self, x: np.ndarray) -> np.ndarray: ...

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray: ...


class Offsets(NamedTuple):
    shares: Float[np.ndarray, "H P"]  # of the range
    weights: Float[np.ndarray, "H sizes"]

    @property
    def mean(self) -> Float[np.ndarray, " P"]:
        return self.weights.sum(axis=1) @ self.shares

    @property
    def spread(self) -> Float[np.ndarray, " P"]:
        return np.sqrt(self.weights.sum(axis=1) @ (self.shares - self.mean) ** 2)


def offsets(log_evidence: Evidence, parameters: int) -> Offsets:
    """Each parameter has an offset or none. But where the reference could not have shown one, the
    prior alone would vouch for none; so that is then not on offer."""
    rng = np.random.default_rng(0)
    cases = np.array([*product([False, True], repeat=parameters)])
    by_case = [_draws(log_evidence, moved, rng) for moved in cases]
    prior = np.where(cases, OFFSET_PRIOR, 1 - OFFSET_PRIOR).prod(axis=1)
    mass = softmax([logsumexp(log) for _, log in by_case]) * prior
    evidence_for_none = mass @ ~cases / (1 - OFFSET_PRIOR)
    evidence_for_offset = mass @ cases / OFFSET_PRIOR
    may_have_none = evidence_for_none > DECISIVE * evidence_for_offset
    kept = np.flatnonzero((cases | may_have_none).all(axis=1))
    log = np.concatenate([by_case[i][1] + np.log(prior[i]) for i in kept])
    return Offsets(np.concatenate([by_case[i][0] for i in kept]), softmax(log))


def _draws(
    log_evidence: Evidence, moved: Bool[np.ndarray, " P"], rng: np.random.Generator
) -> tuple[Float[np.ndarray, "H P"], Float[np.ndarray, "H sizes"]]:
    """Their weights sum to the evidence. Each counts against the mixture of all proposals."""
    size = int(moved.sum())
    axes = np.eye(len(moved))[moved]
    if not size:
        return np.zeros((1, len(moved))), log_evidence(0.0 * moved)[None]
    even = 2 * qmc.Halton(size, rng=rng).random(FIRST_DRAWS * size) - 1
    x = np.sign(even) * LEAST * (MOST / LEAST) ** abs(even)
    log = np.array([log_evidence(each) for each in x @ axes])
    proposals = list[Proposal]()
    for number in range(ROUNDS + 1):
        within = (abs(x) >= LEAST) & (abs(x) <= MOST)
        density = FIRST_DRAWS * (within / (2 * np.log(MOST / LEAST) * abs(x))).prod(axis=1)
        density += LATER_DRAWS * sum(each.pdf(x) for each in proposals)
        prior = (abs(x) <= MOST) / (1 + (x / OFFSET_WIDTH) ** 2)
        prior /= 2 * OFFSET_WIDTH * np.arctan(MOST / OFFSET_WIDTH)
        weighted = log + np.log(prior.prod(axis=1) / (size * density) + 1e-300)[:, None]
        if number < ROUNDS:
            proposals.append(_proposal(x, logsumexp(weighted, axis=1)))
            more = proposals[-1].rvs(LATER_DRAWS * size, rng).reshape(-1, size)
            x = np.r_[x, more]
            log = np.r_[log, [log_evidence(each) for each in more @ axes]]
    return x @ axes, weighted


def _proposal(x: Float[np.ndarray, "H size"], log: Float[np.ndarray, " H"]) -> Proposal:
    """From weights that are flattened until enough of them count."""
    for power in 0.5 ** np.arange(40):
        weight = softmax(power * log)
        if weight @ weight < 1 / FEWEST_EFFECTIVE:
            break
    apart = x - weight @ x
    return multivariate_t(weight @ x, (apart.T * weight) @ apart + 1e-12 * np.eye(len(x.T)), df=4)
