"""The link from a curve to a probability, eq. (12): linear in the middle, soft at 0 and 1.

    p(f) = s [softplus(f) - softplus(f - 1 / s)]

A small softness s keeps a band-limited fringe band-limited; a large one is the logistic function,
which suits tails that fall exponentially.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbpe.core.arrays import Tensor, namespace
from jbpe.model.fitting import Fitted, Working
from jbpe.model.spline import Marginal

Values = Float[Tensor, "*shape"]
Softness = float | Float[Tensor, "..."]

NODES, WEIGHTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6  # Gauss-Hermite
DEEPEST = 25  # nats below the softness: no scan can tell a smaller p from zero
LARGEST_RESIDUAL = 4.0  # σ, that one count of a rare outcome may stand for
DAMPING = 0.8  # a full step overshoots where a sharp link meets zero
START_MARGIN = 1e-3  # of an outcome's mean: keeps a first guess off 0 and 1


def probability(curve: Values, softness: Softness) -> tuple[Values, Values]:
    """p and dp/df. By symmetry it works from the nearer of 0 and 1, so nothing overflows."""
    xp, width = namespace(curve, softness), 1 / softness
    low = curve < width / 2
    near = xp.maximum(xp.where(low, curve, width - curve), -DEEPEST)
    nearer, other = xp.exp(-abs(near)), xp.exp(near - width)
    distance = softness * (xp.maximum(near, 0) + xp.log1p((nearer - other) / (1 + other)))
    slope = softness * (xp.where(near > 0, 1, nearer) / (1 + nearer) - other / (1 + other))
    return xp.where(low, distance, 1 - distance), slope


def average(mean: Values, variance: Values, softness: Softness) -> tuple[Values, Values]:
    """⟨p⟩ and ⟨dp/df⟩ over a Gaussian f."""
    xp = namespace(mean, softness)
    at_nodes = [xp.stack(probability(mean + node * variance**0.5, softness)) for node in NODES]
    p, slope = xp.tensordot(WEIGHTS, xp.stack(at_nodes), 1)
    return p.clip(1e-300, 1 - 1e-15), slope


def angle(p: Values) -> Values:
    """2 asin √p, whose variance is 1 / n whatever p is."""
    return 2 * namespace(p).arcsin(p.clip(0, 1) ** 0.5)


def relative_error(mean: Values, variance: Values, softness: Softness) -> Values:
    """c = Var(p) / (p (1 - p)), as the variance of the angle: that holds where p saturates too."""
    low, high = (probability(mean + side * variance**0.5, softness)[0] for side in (-1, 1))
    return (angle(high) - angle(low)) ** 2 / 4


def inverse(p: Values, softness: Softness) -> Values:
    xp = namespace(p, softness)
    return p / softness + xp.log(xp.expm1(-p / softness) / xp.expm1((p - 1) / softness))


def start(
    share: Float[Tensor, "K 1"], relative_softness: Softness, guess: Float[Tensor, "K d"]
) -> tuple[Float[Tensor, "K 1"], Marginal]:
    """The softness for outcomes of this mean probability, and the curves that give the guess."""
    softness = relative_softness * share * (1 - share)
    margin = START_MARGIN * share * (1 - share)
    guess = namespace(share, guess).clip(guess, margin, 1 - margin)
    return softness, Marginal(inverse(guess, softness), 0 * guess)


def linearise(
    curve: Marginal,
    softness: Float[Tensor, "K 1"],
    observed: Float[Tensor, "K d"],
    shots: Float[Tensor, "K d"],
) -> tuple[Float[Tensor, "K d"], Float[Tensor, "K d"]]:
    """Eq. (13): y = ⟨f⟩ + (observed - ⟨p⟩) / ⟨p'⟩, of precision n ⟨p'⟩² / (⟨p⟩ (1 - ⟨p⟩))."""
    xp = namespace(curve, observed)
    p, slope = average(*curve, softness)
    binomial = p * (1 - p)
    precision = shots * slope**2 / binomial
    score = shots * slope * (observed - p) / binomial
    # This leaves the optimum where it is, and shortens the step that a lone count would cause.
    raised = xp.maximum(precision, (score / LARGEST_RESIDUAL) ** 2)
    precision = xp.where(shots * binomial < 1, raised, precision) + 1e-200
    return curve.mean + score / precision, precision


def damped(now: Marginal, fitted: Marginal) -> Marginal:
    """Where to linearise next. A first guess has no variance to keep."""
    variance = (fitted.variance + now.variance) / (1 + (now.variance > 0))
    return Marginal(now.mean + DAMPING * (fitted.mean - now.mean), variance)


class Binomial(NamedTuple):
    """The likelihood of counts, for the fit loop. Its state is where to linearise."""

    softness: Float[Tensor, "K 1"]
    observed: Float[Tensor, "K d"]
    effective_shots: Callable[[], Float[Tensor, "K d"]]  # shots, over their overdispersion

    def linearised(self, state: Marginal) -> tuple[Marginal, Working]:
        values, precision = linearise(state, self.softness, self.observed, self.effective_shots())
        return state, Working(values, precision)

    def following(self, state: Marginal, fitted: Fitted) -> Marginal:
        return damped(state, Marginal(fitted.mean, fitted.variance))
