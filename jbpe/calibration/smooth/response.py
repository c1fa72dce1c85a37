"""Fit the outcome probabilities at one setting, for one link and one set of coordinates."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import xlogy

from jbpe.calibration.smooth import link, pilot, scatter, spectrum
from jbpe.calibration.smooth.basis import Basis, Design, choose_basis
from jbpe.calibration.smooth.laplace import Problem, Step, newton_step
from jbpe.calibration.smooth.scan import Scan
from jbpe.calibration.smooth.warp import Warp

MOST_STEPS = 40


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
    softness: np.ndarray  # (K, 1)
    offset: np.ndarray  # (K, 1)
    step: Step
    scatter: np.ndarray  # the amount of each kind
    log_evidence: float


def make_frame(scan: Scan, warps: tuple[Warp, ...]) -> Frame:
    points = np.column_stack([warp(x) for warp, x in zip(warps, scan.points.T)])
    half_waves = pilot.half_waves(points[scan.measured], scan.counts[scan.measured])
    basis = choose_basis(half_waves, scan.wraps)
    stretch = np.array([warp.slope(x) for warp, x in zip(warps, scan.points.T)])[:, None]
    return Frame(warps, half_waves, basis, jax.device_put(basis.design(points)), stretch)


def fit_response(
    scan: Scan, outcomes: np.ndarray, frame: Frame, relative_softness: float
) -> Response:
    """Alternate Newton steps with updates of the spectrum and the scatter."""
    hits, shots = scan.counts.T[outcomes], scan.counts.sum(axis=1)
    mean = hits.sum(axis=1, keepdims=True) / shots.sum()
    softness = relative_softness * mean * (1 - mean)
    offset = link.inverse(mean, softness)
    frequencies, spread = frame.basis.frequencies, 1 + 1 / relative_softness
    prior = spectrum.first_guess(frequencies, frame.half_waves, np.full(len(hits), spread))
    free_mean = (2 * spread) ** 2 * ~frequencies.any(axis=1)
    observed = hits / np.maximum(shots, 1)
    saturated = xlogy(hits, observed) + xlogy(shots - hits, 1 - observed)

    coefficients = np.zeros((len(hits), len(frequencies)))
    amounts, inflation = np.zeros(2 + len(frame.warps)), np.ones(hits.shape)
    history: list[float] = []
    for count in range(MOST_STEPS):
        variances = spectrum.variances(prior, frequencies) + free_mean + 1e-30
        problem = Problem(hits / inflation, (shots - hits) / inflation, variances, offset, softness)
        step = newton_step(frame.design, problem, coefficients)
        evidence = step.log_evidence.sum() - (saturated / inflation + np.log(inflation) / 2).sum()
        history.append(evidence + spectrum.log_prior(prior))
        response = Response(frame, relative_softness, softness, offset, step, amounts, history[-1])
        if count > 5 and np.ptp(history[-3:]) < 0.1 + 0.03 * len(hits):
            break
        coefficients = step.coefficients
        # Far from the optimum, residuals and curvature say nothing of smoothness or scatter.
        if count > 5 or (count > 1 and step.gain.sum() < step.determined.sum()):
            amounts, inflation = _update_scatter(response, scan, observed, inflation)
            prior = spectrum.improve(prior, frequencies, step, variances)
            # Shrink with the prior, or a coefficient that has lost its variance wrecks the step.
            fresh = spectrum.variances(prior, frequencies) + free_mean + 1e-30
            ratio = np.minimum(fresh / variances, 1)
            coefficients = coefficients * ratio / (1 + step.determined.clip(0, 1) * (ratio - 1))
    return response


def _update_scatter(
    response: Response, scan: Scan, observed: np.ndarray, inflation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The amounts of scatter, and the factor by which they raise each count's variance."""
    frame, step, shots = response.frame, response.step, scan.counts.sum(axis=1)
    p = np.exp(link.log_probability(step.latent, response.softness))
    binomial = np.maximum(p * (1 - p), 1e-300)
    gain = np.exp(link.log_slope(step.latent, response.softness))
    features = np.asarray(frame.design.features).T
    slopes = [frame.basis.derivative(step.coefficients, a) for a in range(len(frame.warps))]
    kinds = scatter.kinds(binomial, gain * frame.stretch * (np.array(slopes) @ features))
    leverage = step.latent_variance * gain**2 * shots / (binomial * inflation)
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
    frame, step, softness = response.frame, response.step, response.softness
    basis, warped = frame.basis, [warp(x) for warp, x in zip(frame.warps, axes)]
    latent = response.offset + basis.on_grid(step.coefficients, warped)
    sigma = np.sqrt(np.maximum(basis.doubled.on_grid(step.variance_series, warped), 0))
    stretch = np.meshgrid(*(warp.slope(x) for warp, x in zip(frame.warps, axes)), indexing="ij")
    slopes = np.exp(link.log_slope(latent, softness)) * np.array(
        [
            basis.on_grid(basis.derivative(step.coefficients, axis), warped) * factor.ravel()
            for axis, factor in enumerate(stretch)
        ]
    )
    low, p, high = (
        np.exp(link.log_probability(latent + side * sigma, softness)).clip(0, 1)
        for side in (-1, 0, 1)
    )
    # 2 asin √p has variance c; unlike a derivative, this still works where the link saturates.
    fit_error = (np.arcsin(np.sqrt(high)) - np.arcsin(np.sqrt(low))) ** 2
    return p, slopes, fit_error, np.tensordot(response.scatter, scatter.kinds(p * (1 - p), slopes), 1)
