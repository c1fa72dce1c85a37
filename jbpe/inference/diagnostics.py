"""What is doubtful about each posterior of a block, and how to say it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jbpe.calibration.table import Calibration
from jbpe.inference import regions
from jbpe.inference.fit_of_counts import FALSE_ALARM
from jbpe.inference.regions import RegionPieces
from jbpe.inference.sparse_posterior import SparsePosterior

LEVEL = 0.95  # of the region whose peaks are counted
LEAST_PEAK = 0.01  # of the probability
ONE_CELL = 0.4  # what a Gaussian whose σ is one cell puts in the middle one
ABOVE_FLAT = 1.5  # on a grid of two or three cells, a flat posterior is not narrow
EDGE_OF_PEAK, EDGE_OF_MEAN = 0.5, 1.5  # an end's density piles up when it is above both of these
MOSTLY_UNRESOLVED = 0.25  # of the probability
CLEAR_SIGNAL, SHARED_NOISE = 10, 0.1  # times the noise, and a share of its variance
OPEN_SHARE, RIDGE_RATIO = 0.05, 8  # a ridge is this share of the range long, and so many widths
BEYOND = "the readings lie beyond anything in the scan, so the estimate is not to be trusted"


class Shape(NamedTuple):
    narrow: Bool[np.ndarray, " runs"]
    at_edge: Bool[np.ndarray, " runs"]
    peaks: Int[np.ndarray, " runs"]
    unresolved: Float[np.ndarray, "runs S"]  # the probability of θ that the scan does not resolve


def _unresolved(calibration: Calibration) -> Bool[np.ndarray, "S n"]:
    if calibration.uncertainty is None:
        return np.zeros((len(calibration.seen), len(calibration.prior)), bool)
    return calibration.uncertainty.unresolved


def shape_of_lines(
    calibration: Calibration, sparse: SparsePosterior, pieces: RegionPieces
) -> Shape:
    grid, runs = calibration.grid, len(sparse.starts)
    narrow = sparse.highest(sparse.mass) > max(ONE_CELL, ABOVE_FLAT / len(grid.volume))
    low, high = np.flatnonzero(calibration.scanned)[[0, -1]]
    at_edge = np.zeros(runs, bool)
    ends = np.flatnonzero((sparse.cell == low) | (sparse.cell == high))
    if len(ends) and not grid.periods[0]:
        mean = sparse.total(np.exp(sparse.log))[sparse.run[ends]] / (high - low + 1)
        piled = np.exp(sparse.log[ends]) > np.maximum(EDGE_OF_PEAK, EDGE_OF_MEAN * mean)
        at_edge[sparse.run[ends[piled]]] = True
    peaks = np.bincount(pieces.run[pieces.mass >= LEAST_PEAK], minlength=runs)
    unresolved = [
        sparse.total(sparse.mass * row[sparse.cell]) if row.any() else np.zeros(runs)
        for row in _unresolved(calibration)
    ]
    return Shape(narrow, at_edge, peaks, np.transpose(unresolved))


def shape_of_maps(calibration: Calibration, sparse: SparsePosterior) -> Shape:
    """For several parameters."""
    masses = np.zeros((len(sparse.starts), len(calibration.prior)))
    masses[sparse.run, sparse.cell] = sparse.mass
    grid, narrow, at_edge = calibration.grid, *np.zeros((2, len(masses)), bool)
    scanned = np.argwhere(calibration.scanned.reshape(grid.shape))
    for axis, (widths, period) in enumerate(zip(grid.widths, grid.periods)):
        marginal = masses.reshape(-1, *grid.shape).sum(
            axis=tuple(1 + i for i in range(len(grid.axes)) if i != axis)
        )
        narrow |= marginal.max(axis=1) > max(ONE_CELL, ABOVE_FLAT / len(widths))
        density = (marginal / widths)[:, scanned[:, axis].min() : scanned[:, axis].max() + 1]
        piled = np.maximum(EDGE_OF_PEAK * density.max(axis=1), EDGE_OF_MEAN * density.mean(axis=1))
        at_edge |= (density[:, [0, -1]].max(axis=1) > piled) & (not period)
    masks = regions.masks(sparse, LEVEL, len(grid.volume))
    pieces = (regions.piece_masses(grid, *run) for run in zip(masks, masses))
    peaks = np.array([(run_pieces >= LEAST_PEAK).sum() for run_pieces in pieces], int)
    return Shape(narrow, at_edge, peaks, masses @ _unresolved(calibration).T)


def remedy(calibration: Calibration) -> str:
    """For a response that is not resolved. Closer points do not help against noise that a point's
    readings share, if the curve stands far above it."""
    for fit, density in zip(calibration.details.fits, calibration.tables):
        mean, variance = density.moments()
        clear = (np.ptp(mean, axis=1) > CLEAR_SIGNAL * np.sqrt(variance.mean(axis=1))).any()
        if clear and max(fit.overdispersion, default=0) > SHARED_NOISE:
            return "neighbouring readings share their noise, so take several sweeps, with times"
    return "scan more closely spaced points"


def in_words(
    shape: Shape,
    shots: Float[np.ndarray, "runs S"],
    ridge: Bool[np.ndarray, " runs"],
    p_value: Float[np.ndarray, " runs"],
    advice: str,
) -> list[list[str]]:
    by_run: list[list[str]] = [[] for _ in shots]
    coarse = (shots * shape.unresolved).sum(axis=1) > MOSTLY_UNRESOLVED * shots.sum(axis=1)
    sentences = {
        "the posterior is narrower than the grid, which now limits the estimate": shape.narrow,
        "the posterior piles up at the edge of the range; θ may lie "
        "outside the scan": shape.at_edge,
        "the posterior has several peaks ({}); read the credible region, "
        "not mean ± std": shape.peaks > 1,
        "the posterior is a ridge: these shots fix some combination "
        "of the parameters, not each": ridge,
        "the scan is too coarse (or too unsteady) to resolve the response here, so the "
        f"posterior is wider; {advice}": coarse,
        "the shots fit no θ in the range: the sensor may have changed since calibration "
        f"(false-alarm rate at most {FALSE_ALARM:.1%})": p_value < FALSE_ALARM,
    }
    for sentence, applies in sentences.items():
        for row in np.flatnonzero(applies):
            by_run[row].append(sentence.format(shape.peaks[row]))
    return by_run


def on_ridge(calibration: Calibration, shots: Real[np.ndarray, " S"], mode: int) -> bool:
    """Is one direction of two parameters left open, and much wider than the other?"""
    if calibration.parameters == 1 or not shots.any():
        return False
    if calibration.uncertainty:
        shots = shots / (1 + shots * calibration.uncertainty.overall[:, mode])
    spans = np.ptp(calibration.grid.points, axis=0)
    information = np.tensordot(shots, calibration.fisher[:, mode], 1) * np.outer(spans, spans)
    weak, *_, strong = np.linalg.eigvalsh(information)
    too_few = (
        not calibration.readout
        and (calibration.seen.sum(1) - 1)[shots > 0].sum() < calibration.parameters
    )
    return bool(too_few or (weak < OPEN_SHARE**-2 and strong > RIDGE_RATIO**2 * weak))
