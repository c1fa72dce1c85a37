"""The paper's classifier on readings, each of which is an outcome that came once."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int, PyTree
from scipy.special import log_softmax, softmax

from jbpe.calibration.readout.readout import Readout
from jbpe.calibration.readout.sample import reading_bounds
from jbpe.calibration.table import Calibration, Labels, assemble
from jbpe.core.arrays import segment_sum, spread_rows
from jbpe.core.tails import ROWS_FOR_QUANTILES
from jbpe.data.readings import Readings
from jbpe.grid import tabulate
from jbpe.model.features import Expansion, FeatureMap
from jbpe.model.likelihoods import Classified, Density
from jbpe.paper.cells import PSEUDOCOUNT, partition
from jbpe.paper.classifier import Options
from jbpe.paper.mini_batches import Recipe, logits, optimise
from jbpe.paper.training import State

MOST_CLASSES = 1000
MOST_TRAINED = 1_000_000  # readings
REPRESENTATIVES = 500  # readings, which stand for all in the Fisher information
ROWS_AT_ONCE = 4096


def classify(
    data: Readings, periods: tuple[float, ...], options: Options, seed: int, progress: bool | None
) -> Calibration:
    """P(reading | θ) ∝ P(θ | reading) / P(θ), with the prior that the network has learned.

    A calibration can hold the paper's perceptron. Of any other module it holds the answers,
    summed over cells of readings.
    """
    shots = np.bincount(data.point_of_row)[:, None, None]
    grid = tabulate(data.points, shots, periods, MOST_CLASSES)[0]
    classes, count = grid.locate(data.points)[0][data.point_of_row], len(grid.points)
    cells = None if options.module is None else partition(data, periods, seed)
    densities: list[Density] = []
    low, high = reading_bounds(data.parts)
    for setting in range(len(data.settings or [None])):
        rows = np.flatnonzero(data.setting_of_row == setting)
        rows = rows[spread_rows(len(rows), MOST_TRAINED)]
        x = np.clip(data.parts[rows], low, high)
        centre, spread = x.mean(axis=0), x.std(axis=0)
        spread = np.where(spread > 0, spread, np.inf)
        inputs, recipe = (x - centre) / spread, options.recipe(len(x), count)
        shot = np.arange(len(x)) * count + classes[rows]
        state = optimise(recipe, inputs, shot, np.ones(len(x), int), seed, progress)
        if cells:
            table = _by_cell(recipe, state, inputs, cells.cell(x), len(cells.centres))
            densities.append(cells.density(table))
        else:
            network = _perceptron(state.weights, centre, spread)
            densities.append(_classified(network, x[spread_rows(len(x), ROWS_FOR_QUANTILES)]))
    prior = np.bincount(classes, minlength=count).astype(float)
    calibration = assemble(
        "network", Labels.of(data), grid, prior, np.zeros((len(densities), 0, count))
    )
    readout = Readout(data.form, low, high, tuple(densities))
    calibration = replace(calibration, scanned=prior > 0, readout=readout)
    if cells:
        note = f"the module's answers are kept for {len(cells.centres)} cells of readings"
        return calibration.noting(notes=[note])
    return calibration


def _by_cell(
    recipe: Recipe,
    state: State,
    inputs: Float[np.ndarray, "N D"],
    cell: Int[np.ndarray, " N"],
    cells: int,
) -> Float[np.ndarray, "K n"]:
    """log P(cell | θ), where P(cell, θ) ∝ Σ P(θ | reading) over the readings in the cell."""
    joint = np.full((cells, recipe.classes), PSEUDOCOUNT / recipe.classes)
    for first in range(0, len(inputs), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        joint += segment_sum(
            softmax(logits(recipe, state, inputs[rows]), axis=1), cell[rows], cells
        )
    return np.log(joint / joint.sum(axis=0))


def _perceptron(
    weights: PyTree, centre: Float[np.ndarray, " D"], spread: Float[np.ndarray, " D"]
) -> FeatureMap:
    """A trained `Classifier`, as a map from readings in their own units to logits."""
    layers = [weights["params"][f"Dense_{i}"] for i in range(len(weights["params"]))]
    first, *rest = (np.asarray(layer["kernel"], float) for layer in layers)
    biases = tuple(np.asarray(layer["bias"], float) for layer in layers)
    return FeatureMap(Expansion(), centre, (first / spread[:, None], *rest), biases)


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
