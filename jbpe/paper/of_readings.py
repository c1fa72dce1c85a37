"""The two baselines on readings: the paper's classifier, and a histogram of cells."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import log_softmax

from jbpe.calibration.options import Options
from jbpe.calibration.readout.cells import MOST_CELLS, choose_centres
from jbpe.calibration.readout.learning import learn_features
from jbpe.calibration.readout.readout import Readout
from jbpe.calibration.readout.sample import reading_bounds, samples
from jbpe.calibration.table import Calibration, Labels, assemble
from jbpe.data.counts import CalibrationData
from jbpe.data.readings import Readings
from jbpe.grid import Frame, tabulate
from jbpe.model.features import Expansion, FeatureMap, nearest
from jbpe.model.likelihoods import Cells, Classified, Density
from jbpe.model.student import ROWS_FOR_QUANTILES, spread_rows
from jbpe.threads import one_blas_thread

MOST_CLASSES = 1000
MOST_TRAINED = 1_000_000  # readings
REPRESENTATIVES = 500  # readings, which stand for all in the Fisher information
PSEUDOCOUNT = 0.5  # Jeffreys'; a cell is bound to be empty at some θ

# From inputs (N, D), their classes (N,) and the number of classes, to a map that gives logits.
Trainer = Callable[[np.ndarray, np.ndarray, int], FeatureMap]


def classify(data: Readings, periods: tuple[float, ...], train: Trainer) -> Calibration:
    """P(reading | θ) ∝ P(θ | reading) / P(θ), with the prior that the network has learned."""
    shots = np.bincount(data.point_of_row)[:, None, None]
    grid = tabulate(data.points, shots, periods, MOST_CLASSES)[0]
    classes = grid.locate(data.points)[0][data.point_of_row]
    densities = []
    low, high = reading_bounds(data.parts)
    for setting in range(len(data.settings or [None])):
        rows = np.flatnonzero(data.setting_of_row == setting)
        rows = rows[spread_rows(len(rows), MOST_TRAINED)]
        x = np.clip(data.parts[rows], low, high)
        centre, spread = x.mean(axis=0), x.std(axis=0)
        spread = np.where(spread > 0, spread, np.inf)
        network = train((x - centre) / spread, classes[rows], len(grid.points))
        first = network.weights[0] / spread[:, None]
        network = FeatureMap(Expansion(), centre, (first, *network.weights[1:]), network.biases)
        densities.append(_classified(network, x[spread_rows(len(x), ROWS_FOR_QUANTILES)]))
    prior = np.bincount(classes, minlength=len(grid.points)).astype(float)
    nothing = np.zeros((len(densities), 0, len(prior)))
    calibration = assemble("network", Labels.of(data), grid, prior, nothing)
    readout = Readout(data.form, low, high, tuple(densities))
    return replace(calibration, scanned=prior > 0, readout=readout)


def _classified(network: FeatureMap, x: Float[np.ndarray, "N D"]) -> Classified:
    """The first layer gives the features, and the rest of the network their logits."""
    features = replace(network, weights=network.weights[:1], biases=network.biases[:1])
    width = len(network.biases[0])
    weights, biases = (np.eye(width), *network.weights[1:]), (np.zeros(width), *network.biases[1:])
    rest = FeatureMap(Expansion(), np.zeros(width), weights, biases)
    log = log_softmax(network(x), axis=1)
    log_prior = np.log(np.exp(log).mean(axis=0) + 1e-300)
    some = spread_rows(len(x), REPRESENTATIVES)
    return Classified(features, features(x[some]), log_softmax(log[some], axis=0), rest, log_prior)


@one_blas_thread()
def count_in_cells(
    data: Readings,
    periods: tuple[float, ...],
    seed: int,
    histogram: Callable[[CalibrationData], Calibration],
) -> Calibration:
    frame = Frame.around(data.points, periods)
    whole = samples(data.without_settings(), frame.to_unit(data.points), frame.wraps, Options())[0]
    features, z, _ = learn_features(whole)
    size = min(z.shape[1], max(MOST_CELLS))
    features = features.then(np.eye(z.shape[1], size))
    centres, reach = choose_centres(z[:, :size], seed)
    counts = np.zeros((len(data.points), len(data.settings or [None]), len(centres)), int)
    np.add.at(
        counts, (data.point_of_row, data.setting_of_row, nearest(centres, features(data.parts))), 1
    )
    counted = histogram(
        CalibrationData(data.points, range(len(centres)), counts, range(counts.shape[1]))
    )
    tables = counted.log_likelihood
    densities: tuple[Density, ...] = tuple(
        Cells(features, centres, table, reach) for table in tables
    )
    readout = Readout(data.form, *reading_bounds(data.parts), densities)
    calibration = assemble("histogram", Labels.of(data), counted.grid, counted.prior, tables[:, :0])
    return replace(calibration, readout=readout)
