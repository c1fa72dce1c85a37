"""The paper's method: classify θ from one outcome, recover the prior, and divide it out.

The network's softmax is the posterior of one shot, P(θ | μ): eq. (11). By Bayes's theorem, eq. (2),
that over the learned prior P(θ) is the likelihood, up to a factor that θ does not change. The
calibration keeps this likelihood, so `estimate` gives the posterior of m shots, eq. (5):

    P(θ | μ_1 ... μ_m) ∝ P(θ) Π_i P(θ | μ_i) / P(θ)
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from jbpe.calibration.table import Calibration, Labels, assemble
from jbpe.data.readings import Readings, Scan
from jbpe.errors import within_limit
from jbpe.grid import tabulate
from jbpe.paper import of_readings
from jbpe.paper.classifier import ModuleMaker, Options, encode
from jbpe.paper.histogram import nearest_measured
from jbpe.paper.mini_batches import logits, optimise
from jbpe.paper.prior import recover_prior
from jbpe.paper.training import Optimiser
from jbpe.precision import float64

MOST_CLASSES = 20_000
MOST_OUTCOMES = 10_000  # the prior needs a K x K SVD


def fit(
    data: Scan,
    periods: tuple[float, ...],
    seed: int,
    progress: bool | None,
    *,
    hidden: Sequence[int] | None = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    module: ModuleMaker | None = None,
    optimiser: Optimiser | None = None,
) -> Calibration:
    """Train one network for each setting."""
    options = Options(hidden, epochs, batch_size, learning_rate, module, optimiser)
    if isinstance(data, Readings):
        return of_readings.classify(data, periods, options, seed, progress)
    within_limit("outcomes for the network method", len(data.outcomes), MOST_OUTCOMES)
    grid, table = tabulate(data.points, data.table, periods, MOST_CLASSES)
    inputs = encode(data.outcomes)
    prior = np.zeros(len(table))
    likelihood = np.zeros((*table.shape[1:], len(table)))
    notes = []
    for setting, counts in enumerate(np.moveaxis(table, 1, 0)):
        seen, shots = counts.any(axis=0), counts.sum(axis=1)
        recipe, tallies = options.recipe(int(shots.sum()), len(shots)), counts.T[seen].ravel()
        state = optimise(recipe, inputs[seen], np.arange(len(tallies)), tallies, seed, progress)
        posteriors = softmax(logits(recipe, state, inputs[seen]), axis=1)
        frequencies = counts[:, seen] / np.maximum(shots, 1)[:, None]
        with float64():
            learned, marginal, nullity = map(np.asarray, recover_prior(posteriors, frequencies))
        if nullity > 1:
            notes.append(
                f"the prior is not unique: its null space has {nullity} dimensions, because parts "
                "of the scan share no outcome; they are mixed evenly"
            )
        joint = np.maximum(posteriors * marginal[:, None], 1e-300)
        likelihood[setting, seen] = (joint / joint.sum(0))[:, nearest_measured(grid, shots > 0)]
        prior += shots.sum() * learned
    # A point listed with no shots is ruled out; a hole in a two-parameter grid is not.
    source = nearest_measured(grid, np.isin(np.arange(len(table)), grid.locate(data.points)[0]))
    scanned = table.sum(axis=(1, 2))[source] > 0
    calibration = assemble("network", Labels.of(data), grid, prior[source], likelihood)
    return replace(calibration, scanned=scanned, notes=tuple(dict.fromkeys(notes)))
