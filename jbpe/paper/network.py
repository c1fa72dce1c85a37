"""The paper's method: classify θ from one outcome, recover the prior, and divide it out.

The network's softmax is the posterior of one shot, P(θ | μ): eq. (11). By Bayes's theorem, eq. (2),
that over the learned prior P(θ) is the likelihood, up to a factor that θ does not change. The
calibration keeps this likelihood, so `estimate` gives the posterior of m shots, eq. (5):

    P(θ | μ_1 ... μ_m) ∝ P(θ) Π_i P(θ | μ_i) / P(θ)
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jbpe.calibration.table import Calibration, Labels, assemble
from jbpe.data import labels
from jbpe.data.readings import Readings, Scan
from jbpe.errors import InputError, number_between, whole_number, within_limit
from jbpe.grid import tabulate
from jbpe.model.features import FeatureMap
from jbpe.paper import of_readings
from jbpe.paper.histogram import nearest_measured
from jbpe.paper.prior import recover_prior
from jbpe.paper.training import Recipe, train, train_on_readings
from jbpe.precision import float64

MOST_CLASSES = 20_000
MOST_OUTCOMES = 10_000  # the prior needs a K x K SVD
DEFAULT_STEPS = 4000
WIDEST_INPUT = 25  # that of the paper's largest sensor, N = 50
BATCHES_PER_EPOCH, BATCH_SIZES = 32, (32, 4096)  # by default, and the range of their size
FALLING_RATE, CONSTANT_RATE = 3e-3, 1e-3  # at the start; and Keras's default, as in the paper


def fit(
    data: Scan,
    periods: tuple[float, ...],
    seed: int,
    progress: bool | None,
    *,
    hidden: Sequence[int] = (64, 64),
    epochs: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
) -> Calibration:
    """Train one network for each setting."""
    if isinstance(data, Readings):

        def trained(inputs: np.ndarray, classes: np.ndarray, count: int) -> FeatureMap:
            recipe = choose_recipe(len(inputs), hidden, epochs, batch_size, learning_rate)
            return train_on_readings(inputs, classes, count, recipe, seed, progress)

        return of_readings.classify(data, periods, trained)
    within_limit("outcomes for the network method", len(data.outcomes), MOST_OUTCOMES)
    grid, table = tabulate(data.points, data.table, periods, MOST_CLASSES)
    inputs = encode(data.outcomes)
    prior = np.zeros(len(table))
    likelihood = np.zeros((*table.shape[1:], len(table)))
    notes = []
    for setting, counts in enumerate(np.moveaxis(table, 1, 0)):
        seen, shots = counts.any(axis=0), counts.sum(axis=1)
        recipe = choose_recipe(int(shots.sum()), hidden, epochs, batch_size, learning_rate)
        posteriors = softmax(train(inputs[seen], counts.T[seen], recipe, seed, progress), axis=1)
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


def encode(outcomes: Sequence[labels.Label]) -> Float[np.ndarray, "K inputs"]:
    """Numbers enter as one centred input in unit steps (μ itself, for spins); text as one-hot."""
    values = labels.values(outcomes)
    if values is None:
        return np.eye(len(outcomes), dtype=np.float32)
    # Ranks, so that an outlier or a tiny unit cannot crowd the others together.
    centred = values.argsort().argsort() - (len(values) - 1) / 2
    return (centred * min(1, WIDEST_INPUT / centred.max()))[:, None]


def choose_recipe(
    shots: int,
    hidden: Sequence[int],
    epochs: int | None,
    batch_size: int | None,
    learning_rate: float | None,
) -> Recipe:
    """With `epochs`, the paper's constant rate; without, a fixed budget and a falling rate."""
    if not isinstance(hidden, Iterable):
        raise InputError(f"hidden must list the layer widths, such as (32, 32); got {hidden!r}")
    widths = tuple(whole_number("each width in hidden", width) for width in hidden)
    if batch_size is None:
        batch_size = int(np.clip(shots // BATCHES_PER_EPOCH, *BATCH_SIZES))
    batch_size = min(whole_number("batch_size", batch_size), shots)
    if learning_rate is None:
        learning_rate = FALLING_RATE if epochs is None else CONSTANT_RATE
    rate = number_between("learning_rate", learning_rate, 1e-12, 10)
    if epochs is None:
        return Recipe(widths, DEFAULT_STEPS, batch_size, rate, anneal=True)
    steps = -(-whole_number("epochs", epochs) * shots // batch_size)
    return Recipe(widths, steps, batch_size, rate, anneal=False)
