"""Fit the outcome probabilities at one setting, for one link and one set of coordinates."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import xlogy

from jbpe.calibration.smooth import link, pilot, scatter, spectrum
from jbpe.calibration.smooth.basis import Basis, Design, choose_basis
from jbpe.calibration.smooth.laplace import Mode, Problem, find_modes
from jbpe.calibration.smooth.scan import Scan
from jbpe.calibration.smooth.warp import Warp

MOST_ROUNDS = 25


class Frame(NamedTuple):
    """A scan's coordinates and features."""

    warps: tuple[Warp, ...]
    half_waves: np.ndarray
    basis: Basis
    design: Design
    stretch: np.ndarray  # (parameters, 1, d) the slope of each warp at the points


class Response(NamedTuple):
    frame: Frame
    relative_softness: float
    problem: Problem
    prior: spectrum.Spectrum
    mode: Mode
    scatter: np.ndarray  # the amount of each kind
    inflation: np.ndarray  # (K, d) the factor by which scatter raises each count's variance
    log_evidence: float

    @property
    def fitted(self) -> np.ndarray:
        """(K, d) probabilities at the scan's points."""
        return link.probability(self.mode.latent, self.problem.softness)[0]


def make_frame(scan: Scan, warps: tuple[Warp, ...], half_waves: np.ndarray | None = None) -> Frame:
    points = np.column_stack([warp(x) for warp, x in zip(warps, scan.points.T)])
    if half_waves is None:
        half_waves = pilot.half_waves(points[scan.measured], scan.counts[scan.measured])
    basis = choose_basis(half_waves, scan.wraps)
    stretch = np.array([warp.slope(x) for warp, x in zip(warps, scan.points.T)])[:, None]
    return Frame(warps, half_waves, basis, jax.device_put(basis.design(points)), stretch)


def fit_response(
    scan: Scan, outcomes: np.ndarray, frame: Frame, relative_softness: float, guess: np.ndarray
) -> Response:
    """From a (K, d) guess at p, raise the evidence over the spectrum and the scatter."""
    hits, shots = scan.counts.T[outcomes], scan.counts.sum(axis=1)
    mean = hits.sum(axis=1, keepdims=True) / shots.sum()
    softness = relative_softness * mean * (1 - mean)
    offset = link.inverse(mean, softness)
    margin = 1e-3 * mean * (1 - mean)
    latent = link.inverse(np.clip(guess, margin, 1 - margin), softness)
    spread = 0.1 + np.sqrt(((latent - offset) ** 2)[:, scan.measured].mean(axis=1))
    frequencies = frame.basis.frequencies
    free_mean = (2 * spread[:, None]) ** 2 * ~frequencies.any(axis=1)
    observed = hits / np.maximum(shots, 1)
    saturated = xlogy(hits, observed) + xlogy(shots - hits, 1 - observed)

    def attempt(
        prior: spectrum.Spectrum,
        amounts: np.ndarray,
        inflation: np.ndarray,
        start: np.ndarray,
        blur: np.ndarray,
    ) -> Response:
        variances = spectrum.variances(prior, frequencies) + free_mean + 1e-30
        problem = Problem(
            hits / inflation, (shots - hits) / inflation, variances, offset, softness, blur
        )
        mode = find_modes(frame.design, problem, start)
        evidence = mode.log_evidence.sum() - (saturated / inflation + np.log(inflation) / 2).sum()
        evidence = np.nan_to_num(evidence + spectrum.log_prior(prior), nan=-np.inf)
        return Response(
            frame, relative_softness, problem, prior, mode, amounts, inflation, evidence
        )

    prior = spectrum.first_guess(frequencies, frame.half_waves, spread)
    best = attempt(prior, np.zeros(2 + len(frame.warps)), np.ones(hits.shape), latent, 0 * latent)
    trust, tolerance = 1.0, 0.1 + 0.04 * len(hits)
    for _ in range(MOST_ROUNDS):
        amounts, inflation = _update_scatter(best, scan, observed)
        blur, old = np.sqrt(best.mode.latent_variance), best.problem.blur
        if old.any():
            blur = (2 * blur + old) / 3  # undamped, it overshoots at a sharp link
        change = abs(np.log(inflation / best.inflation)) + abs(blur - old) / (1 + blur)
        if moved := change[:, scan.measured].mean() > 0.03:
            best = attempt(best.prior, amounts, inflation, best.mode.latent, blur)
        used = best.problem.prior_variance
        prior, hope = spectrum.improve(best.prior, frequencies, best.mode, used, trust)
        trial = attempt(prior, best.scatter, best.inflation, best.mode.latent, best.problem.blur)
        gain = trial.log_evidence - best.log_evidence
        best, trust = (trial, min(2 * trust, 1)) if gain > 0 else (best, trust / 3)
        if not moved and (hope < tolerance or 0 < gain < tolerance / 2):
            break
    return best


def _update_scatter(
    response: Response, scan: Scan, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The amounts of scatter, and the factor by which they raise each count's variance."""
    frame, mode, shots = response.frame, response.mode, scan.counts.sum(axis=1)
    p, gain = link.average(mode.latent, np.sqrt(mode.latent_variance), response.problem.softness)
    binomial = np.maximum(p * (1 - p), 1e-300)
    features = np.asarray(frame.design.features).T
    slopes = [frame.basis.derivative(mode.coefficients, a) for a in range(len(frame.warps))]
    kinds = scatter.kinds(binomial, gain * frame.stretch * (np.array(slopes) @ features))
    leverage = mode.latent_variance * gain**2 * shots / (binomial * response.inflation)
    amounts = scatter.estimate(
        pearson=shots * (observed - p) ** 2 / np.maximum(binomial, 1e-30),
        expected=shots * binomial,
        freedom=1 - leverage,
        inflations=kinds * scan.companions,
        amounts=response.scatter,
    )
    return amounts, 1 + scan.companions * np.minimum(np.tensordot(amounts, kinds, 1), 1)


def evaluate(response: Response, axes: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """On a product grid: p, its (parameters, K, n) slopes, and c from the fit and from scatter."""
    frame, mode, softness = response.frame, response.mode, response.problem.softness
    basis, warped = frame.basis, [warp(x) for warp, x in zip(frame.warps, axes)]
    latent = response.problem.offset + basis.on_grid(mode.coefficients, warped)
    sigma = np.sqrt(np.maximum(basis.doubled.on_grid(mode.variance_series, warped), 0))
    stretch = np.meshgrid(*(warp.slope(x) for warp, x in zip(frame.warps, axes)), indexing="ij")
    p, gain = link.average(latent, sigma, softness)
    slopes = gain * np.array(
        [
            basis.on_grid(basis.derivative(mode.coefficients, axis), warped) * factor.ravel()
            for axis, factor in enumerate(stretch)
        ]
    )
    low, high = (link.probability(latent + side * sigma, softness)[0] for side in (-1, 1))
    # 2 asin √p has variance c; unlike a derivative, this still works where the link saturates.
    fit_error = (np.arcsin(np.sqrt(high)) - np.arcsin(np.sqrt(low))) ** 2
    return (
        p,
        slopes,
        fit_error,
        np.tensordot(response.scatter, scatter.kinds(p * (1 - p), slopes), 1),
    )
