"""The one solver: a penalised regression at every smoothing parameter, from one factorisation.

    y = X β + Z b + ε,   b ~ N(0, t σ² S⁻¹),   ε ~ N(0, σ² / W)

β is free, S is a diagonal penalty, and t is the inverse of the smoothing parameter. QR takes X out
of Z, and what is left has the singular values s. Along those, y has the contrasts d, and

    RSS(t) = Σ d² / (1 + t s²),   log evidence = log p(RSS) - ½ Σ log(1 + t s²) + ½ Σ log W.

This is the mixed model of a penalised spline (Ruppert, Wand and Carroll 2003). Each curve has its
own t and σ, and both are integrated out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import Scalar, Tensor, namespace, normalised

# t s² of the first singular value: from no trace of Z, to all that float64 can tell from rounding.
STRENGTHS = np.exp(np.arange(-5.0, 60, 0.5))
MOST_STRENGTH = np.exp(6.0)  # t s² of the last one, beyond which nothing changes
LEAST_SINGULAR = 1e-13  # of the first: a smaller value is rounding
# The prior probabilities that b = 0; and that the noise is far less than the points can show.
PLAIN, EXACT = 0.3, 0.1
LOG_RANGE = 8.0  # the e-folds over which the size of a free weight may lie


class Scale(NamedTuple):
    """What a sum of squares says of σ²."""

    variance: Float[Tensor, "*R J"]  # σ²
    noise: Float[Tensor, "*R J"]  # σ², as the repeats within a group have it
    inverse_dof: Float[Tensor, "*R J"]  # 1 / ν, from which σ² is known


class Working(NamedTuple):
    """The Gaussian observations that stand for each group's shots."""

    values: Float[Tensor, "G J"]  # y
    precision: Float[Tensor, " G"]  # W
    log_jacobian: Scalar  # from the density of y to that of the shots
    # From RSS and its degrees of freedom, log p(RSS) and what it says of σ².
    scale: Callable[[Float[Tensor, "R J"], int], tuple[Float[Tensor, "R J"], Scale]]


class Spectrum(NamedTuple):
    """The design, in directions of the weights in which every posterior is diagonal."""

    directions: Float[Tensor, "B B"]  # the free ones, and then the modes of Z
    modes: Float[Tensor, "K K"]  # those modes, in units of each weight's prior
    singular: Float[Tensor, " K"]  # s
    at_rows: Float[Tensor, "G B"]  # orthonormal, or zero: √W times the curve of a direction, over s
    overlap: Float[Tensor, " F"]  # the power of Z along each free direction


class Solution(NamedTuple):
    spectrum: Spectrum
    smoothing: Float[Tensor, "R J"]  # the probability of each t
    mean: Float[Tensor, "B J"]  # along the directions
    variance: Float[Tensor, "B J"]
    followed: Float[Tensor, "B J"]  # the share of each contrast that the curve follows
    pull: Float[Tensor, "K J"]  # along the modes, in units of the prior's standard deviation
    residual: Float[Tensor, "G J"]  # times √W
    scale: Scale
    log_evidence: Scalar

    @property
    def leverage(self) -> Float[Tensor, "G J"]:
        return self.spectrum.at_rows**2 @ self.followed


def _padded(array: Tensor, size: int) -> Tensor:
    """Along its last axis."""
    xp = namespace(array)
    return xp.concatenate([array, np.zeros((*array.shape[:-1], size - array.shape[-1]))], axis=-1)


def factorise(
    design: Float[Tensor, "G B"], precision: Float[Tensor, " G"], penalty: Float[Tensor, " K"]
) -> Spectrum:
    """The penalty is that of the last K columns."""
    xp, count = namespace(design, precision, penalty), len(penalty)
    free = design.shape[1] - count
    spread = xp.concatenate([np.ones(free), penalty**-0.5])
    q, r = xp.linalg.qr(design * spread * xp.sqrt(precision)[:, None])
    left, singular, right = xp.linalg.svd(r[free:, free:])
    singular = _padded(singular, count)
    singular = singular * (singular > LEAST_SINGULAR * singular[:1])
    inverse, overlap = xp.linalg.inv(r[:free, :free]), r[:free, free:]
    of_free = xp.concatenate([inverse, -inverse @ overlap @ right.T], axis=1)
    of_modes = xp.concatenate([np.zeros((count, free)), right.T], axis=1)
    directions = spread[:, None] * xp.concatenate([of_free, of_modes])
    at_rows = xp.concatenate([q[:, :free], _padded(q[:, free:] @ left, count)], axis=1)
    return Spectrum(directions, right.T, singular, at_rows, (overlap**2).sum(axis=1))


def _log_prior_of_smoothing(
    shrinkage: Float[Tensor, "R K"], singular: Float[Tensor, " K"], dof: int
) -> Float[Tensor, " R"]:
    """Between its two ends, Jeffreys': the spread of 1 / (1 + t s²) over the contrasts."""
    xp, followed = namespace(shrinkage), 1 - shrinkage[1:]
    information = (followed**2).sum(axis=1) - followed.sum(axis=1) ** 2 / dof
    is_settled = ((shrinkage[1:] * MOST_STRENGTH < 1) | (singular == 0)).all(axis=1)
    density = xp.sqrt(information.clip(0)) * ~is_settled + 1e-100
    is_first_settled = is_settled & ~xp.roll(is_settled, 1)
    density = (1 - PLAIN - EXACT) * density / density.sum() + EXACT * is_first_settled
    return xp.log(xp.concatenate([np.array([PLAIN]), density]))


def _log_prior_of_free(
    contrasts: Float[Tensor, "F J"], variance: Float[Tensor, "R F J"], total: Float[Tensor, " J"]
) -> Float[Tensor, "R J"]:
    """The constant is uniform over the spread of the values. The size of each other contrast is
    log-uniform above its error, so that no size of the signal is assumed."""
    xp = namespace(contrasts, variance)
    sizes = xp.log((2 * LOG_RANGE) ** 2 * (contrasts**2 + variance)[:, 1:]).sum(axis=1)
    return -(sizes + xp.log(total)) / 2


def solve(
    design: Float[Tensor, "G B"],
    working: Working,
    penalty: Float[Tensor, " K"],
    smoothing: Float[Tensor, "R J"] | None = None,
    spare: float = 0.0,
) -> Solution:
    """The first column must be constant. Without `smoothing`, the evidence weighs each t that
    leaves the share `spare` of the groups as residual degrees of freedom."""
    xp, precision = namespace(design, working.values, penalty), working.precision
    spectrum = factorise(design, precision, penalty)
    singular, free = spectrum.singular, len(spectrum.overlap)
    dof = len(precision) - free

    white = working.values * xp.sqrt(precision)[:, None]
    contrasts = spectrum.at_rows.T @ white
    outside = ((white - spectrum.at_rows @ contrasts) ** 2).sum(axis=0)
    first = singular[:1].sum()
    ratios = np.r_[0, STRENGTHS][:, None] * (first > 0) / xp.where(first > 0, first, 1) ** 2
    shrinkage = 1 / (1 + ratios * singular**2)
    log_joint, scale = working.scale(outside + shrinkage @ contrasts[free:] ** 2, dof)

    of_free = scale.variance[:, None] * (1 + ratios * spectrum.overlap)[..., None]
    total = outside + (contrasts[1:] ** 2).sum(axis=0) + scale.variance[0]
    log_joint += _log_prior_of_free(contrasts[:free], of_free, total)
    log_joint += xp.log(shrinkage).sum(axis=1, keepdims=True) / 2
    log_joint += _log_prior_of_smoothing(shrinkage, singular, dof)[:, None]
    followed_modes = (1 - shrinkage).sum(axis=1, keepdims=True)
    is_allowed = (dof - followed_modes >= spare * len(precision)) | (ratios == 0) | (spare == 0)
    posterior, log_evidence = normalised(xp.where(is_allowed, log_joint, -np.inf))
    log_evidence += xp.log(precision).sum() / 2
    smoothing = posterior if smoothing is None else smoothing

    def mean_of_variance(variance: Tensor) -> Tensor:
        """Of the standard deviation, since a rare t with a vast variance must not decide it."""
        return (smoothing * xp.sqrt(variance)).sum(axis=0) ** 2

    # Given t, a mode has the mean s d gain and the variance σ² gain.
    gain, signal = ratios * shrinkage, singular[:, None] * contrasts[free:]
    mean_gain, sigma = gain.T @ smoothing, xp.sqrt(scale.variance)
    variance_of_gain = ((gain**2).T @ smoothing - mean_gain**2).clip(0)
    of_modes = (xp.sqrt(gain).T @ (smoothing * sigma)) ** 2 + variance_of_gain * signal**2
    variance, noise = mean_of_variance(scale.variance), mean_of_variance(scale.noise)
    ones = xp.ones_like(contrasts[:free])
    followed = xp.concatenate([ones, (1 - shrinkage).T @ smoothing])
    return Solution(
        spectrum,
        smoothing,
        mean=xp.concatenate([contrasts[:free], mean_gain * signal]),
        variance=xp.concatenate([ones * variance, of_modes]),
        followed=followed,
        pull=signal * ((xp.sqrt(ratios) * shrinkage).T @ (smoothing / sigma)),
        residual=white - spectrum.at_rows @ (followed * contrasts),
        scale=Scale(variance, noise, (smoothing * scale.inverse_dof).sum(axis=0)),
        log_evidence=log_evidence.sum() + working.log_jacobian,
    )
