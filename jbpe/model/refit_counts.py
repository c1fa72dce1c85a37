"""Fit counts under given links, bases and overdispersion."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int, Shaped

from jbpe.core.arrays import (
    Axes,
    Points,
    Scalar,
    Tensor,
    each,
    namespace,
    pytree,
    saved_as,
    segment_sum,
    static,
)
from jbpe.model import link
from jbpe.model.bases import Polynomial, Prior
from jbpe.model.counted import Counted, Linked, Probabilities, both, certain, score_variance
from jbpe.model.features import nearest
from jbpe.model.fitting import Fitted, Fixed, Working, fit
from jbpe.model.formula import ScanPoints
from jbpe.model.regression import AT_LEAST, Curves, Problem, as_spline
from jbpe.model.spline import Marginal, SplineCurves, product

LOCAL_STEPS = 3  # averaging windows of the first guess, in each half wave
FIRST_ROUNDS, LATER_ROUNDS = 3, 3  # before a link's last; a later link starts from the first's fit
LEAST_TOTAL = 0.5  # counts of an outcome that the first scan had, and this one lacks


def local_mean(
    points: Points, counts: Float[Tensor, "K d"], bandwidth: Scalar
) -> Float[Tensor, "K d"]:
    """Frequencies averaged over part of a half wave: where the fit starts."""
    scaled = LOCAL_STEPS * bandwidth * points
    squares = (scaled**2).sum(axis=1)
    window = (1 - squares - squares[:, None] + 2 * scaled @ scaled.T).clip(0)
    pooled = counts @ window + counts.sum(axis=1, keepdims=True) / counts.sum()
    return pooled / pooled.sum(axis=0)


def observations(
    points: Points,
    counts: Float[Tensor, "J d"],
    inflation: Float[Tensor, "J d"],
    p: Float[Tensor, "J d"],
    leverage: Float[Tensor, "fitted d"],
) -> ScanPoints:
    xp = namespace(counts, p)
    shots = counts.sum(axis=0).clip(1e-100)
    least_variance = 1 / (4 * shots.sum())  # a quarter of a count in the whole scan
    precision = shots / inflation / xp.maximum(p * (1 - p), least_variance)
    pearson = precision * xp.maximum(1 - p, 1e-9)  # n / p
    leverage = xp.broadcast_to(leverage, p.shape)
    return ScanPoints(points, counts / shots, precision, pearson, p, leverage, shots)


def latent_problem(
    points: Points, counts: Float[Tensor, "K d"], score: Float[Tensor, " K"], rough: Tensor
) -> Problem:
    """g(θ): the mean, over the shots at θ, of a score that is given to each outcome."""
    shots = counts.sum(axis=0).clip(1e-100)
    precision = shots / score_variance(score[None], rough)[0]
    return Problem(points, (score @ counts / shots)[None], precision, AT_LEAST)


def latent_overdispersion(curves: list[Curves], shots: Float[Tensor, " d"]) -> Float[Tensor, " J"]:
    """c = (s - 1) / n."""
    xp = namespace(shots)
    return (xp.concatenate([c.noise_factor for c in curves]) - 1) / xp.median(shots)


@pytree("LinkStructure")
class LinkStructure:
    relative_softness: Scalar
    prior: Prior  # the link is linearised under its first basis
    noise: Float[Tensor, " fitted"]  # what is known of each curve's factor s
    scores: Float[Tensor, "latent J"] | None = None
    latent_priors: tuple[Prior, ...] = ()


@pytree("CountsStructure")
class CountsStructure:
    points: Points
    likelihood: Counted
    links: tuple[LinkStructure, ...]
    weights: Float[Tensor, " links"]
    inflation: Float[
        Tensor, "J d"
    ]  # of each count's variance by overdispersion, less 1, for each shot
    bandwidth: Scalar = saved_as("half_waves")
    knots: tuple[Float[Tensor, " _size"], ...]
    later_rounds: int = static(default=1)  # as files before format 6 have it

    def fit(
        self, shots: Shaped[Tensor, "N *D"], point: Int[Tensor, " N"], repeats: Tensor | None
    ) -> tuple[Probabilities | SplineCurves, Counted, ScanPoints]:
        known = self.likelihood
        size = len(self.points)
        xp = namespace(self, shots)
        outcome = (
            nearest(known.cells.centres, known.cells.features(shots)) if known.cells else shots
        )
        repeats = np.ones((len(point), 1)) if repeats is None else repeats
        table = segment_sum(repeats, outcome * size + point, len(known.totals) * size)
        table = table.reshape(-1, size) * (known.totals > 0)[:, None]
        counts = segment_sum(table, known.groups, len(self.inflation))
        counts = counts + (counts.sum(axis=1, keepdims=True) == 0) * LEAST_TOTAL / size
        inflation = 1 + self.inflation * (counts.sum(axis=0) - 1).clip(0)
        if not self.links:
            seen = observations(self.points, counts, inflation, *xp.ones((2, *counts.shape)))
            return certain(self.knots), known, seen
        guess = rough = local_mean(self.points, counts, self.bandwidth)
        fits = []
        for number, link_structure in enumerate(self.links):
            rounds = self.later_rounds if number else FIRST_ROUNDS
            fits.append(self._fit_link(link_structure, counts, inflation, rough, guess, rounds))
            guess = fits[0][1]
        seen = observations(self.points, counts, inflation, *fits[0][1:])
        totals = xp.maximum(table.sum(axis=1), LEAST_TOTAL * (known.totals > 0))
        likelihood = replace(known, totals=totals, dof=seen.leverage.sum(axis=1).max())
        return (
            Probabilities(tuple(link_fit[0] for link_fit in fits), self.weights),
            likelihood,
            seen,
        )

    def _fit_link(
        self,
        link_structure: LinkStructure,
        counts: Float[Tensor, "J d"],
        inflation: Float[Tensor, "J d"],
        rough: Float[Tensor, "J d"],
        guess: Float[Tensor, "J d"],
        rounds: int,
    ) -> tuple[Linked, Float[Tensor, "J d"], Float[Tensor, "fitted d"]]:
        """Also p and the leverage at the scan's points."""
        prior = link_structure.prior
        shots = counts.sum(axis=0).clip(1e-100)
        fitted = slice(len(link_structure.noise))
        if link_structure.scores is not None:
            latent = [
                Curves(latent_problem(self.points, counts, score, rough), latent_prior)
                for score, latent_prior in zip(link_structure.scores, link_structure.latent_priors)
            ]
            (basis,) = prior.bases
            assert isinstance(basis, Polynomial)
            spline = as_spline(latent, basis.latent.knots)
            prior = Prior.of(replace(basis, latent=spline, at_scan=spline(self.points).mean))
        share = counts[fitted].sum(axis=1, keepdims=True) / shots.sum()
        softness, now = link.start(share, link_structure.relative_softness, guess[fitted])

        def regress(working: Working, prior: Prior, knots: Axes = ()) -> list[Tensor]:
            def one(values: Tensor, precision: Tensor, noise: Scalar) -> list[Tensor]:
                curves = Curves(Problem(self.points, values[None], precision, noise), prior)
                more = curves(product(knots)) if knots else ()
                return [row[0] for row in (*curves.fitted, curves.leverage, *more)]

            return each(one, *working, link_structure.noise)

        binomial = link.Binomial(
            softness, counts[fitted] / shots, lambda: shots / inflation[fitted]
        )
        leading = Prior.of(prior.bases[0])
        now = fit(binomial, now, Fixed(lambda working: Fitted(*regress(working, leading)), rounds))
        mean, variance, leverage, *at_knots = regress(
            binomial.linearised(now)[1], prior, self.knots
        )
        linked = Linked(SplineCurves.through(self.knots, Marginal(*at_knots)), softness, None)
        if link_structure.scores is not None:
            linked = linked.following(
                spline, link_structure.scores, latent_overdispersion(latent, shots)
            )
        return linked, both(link.average(mean, variance, softness)[0]), leverage
