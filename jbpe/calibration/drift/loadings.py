"""What may drift: the loadings on offer, and their algebra."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jbpe.calibration.observation import ObservationMoments
from jbpe.calibration.readout.readout import Readout
from jbpe.calibration.readout.sample import FEW_PARTS
from jbpe.data import labels
from jbpe.data.labels import Label
from jbpe.model.drift import Change, Loadings

MOST_OFFSETS = 4  # of single outcomes or features
FLIPS = {
    "the loss of each atom": (1.0, 0.0),
    "the false count of each atom": (0.0, 1.0),
    "the level of each atom": (-1.0, 1.0),
}


class Offer(NamedTuple):
    names: tuple[str, ...]
    loadings: Loadings


def on_offer(
    moments: ObservationMoments,
    readout: Readout | None,
    outcomes: Sequence[Label],
    parameters: Sequence[str],
) -> Offer:
    usual = moments.mean.mean(axis=1)
    if readout and not moments.sums_to_one:
        named = _of_readings(readout, usual)
    else:  # cells have numbers for names
        named = _of_counts(range(usual.shape[1]) if readout else outcomes, usual)
    named["the contrast"] = 1.0, -usual
    gain, offset = (np.array(part) for part in zip(*named.values()))
    count = len(named)
    unit = np.eye(len(parameters))
    loadings = Loadings(
        np.pad(unit, ((count, 0), (0, 0))),
        np.pad(gain, (0, len(unit))),
        np.pad(offset, ((0, len(unit)), (0, 0), (0, 0))),
    )
    offer = Offer((*named, *(f"the zero of {name}" for name in parameters)), loadings)
    return _with_flips(offer) if not readout and _count_atoms(outcomes) else offer


def _count_atoms(outcomes: Sequence[Label]) -> bool:
    """Whether they rise in even steps."""
    values = labels.values(outcomes)
    if values is None or len(values) <= 2:
        return False
    return bool(values[1] > values[0] and np.allclose(np.diff(values), values[1] - values[0]))


def _with_flips(offer: Offer) -> Offer:
    still = mixed(offer.loadings, np.zeros((len(FLIPS), len(offer.names))))
    flipping = replace(still, flips=np.array([*FLIPS.values()]))
    return Offer((*offer.names, *FLIPS), Loadings.stacked([offer.loadings, flipping]))


def _of_counts(
    outcomes: Sequence[Label], usual: Float[np.ndarray, "S K"]
) -> dict[str, tuple[float, np.ndarray]]:
    """Every loading keeps the sum of the probabilities."""
    common = np.argsort(-usual.sum(axis=0))[:MOST_OFFSETS]
    named = {}
    for k in common:
        only = (np.arange(len(outcomes)) == k) * (usual[:, [k]] > 0)
        if len(outcomes) > 2 or k == common[0]:
            named[f"the level of outcome {outcomes[k]}"] = 0.0, only - usual * only.sum(1)[:, None]
        if (usual[:, k] > 0).all():
            named[f"the loss into outcome {outcomes[k]}"] = -1.0, 1.0 * only
    return named


def _of_readings(
    readout: Readout, usual: Float[np.ndarray, "S J"]
) -> dict[str, tuple[float, np.ndarray]]:
    size, named = readout.form.size, {}

    def features(reading: np.ndarray) -> Float[np.ndarray, "S J"]:
        by_setting = (density.features(reading[None])[0] for density in readout.densities)
        return np.array([np.pad(z, (0, usual.shape[1] - len(z))) for z in by_setting])

    linear = all(density.features.is_linear for density in readout.densities)
    if linear:
        dark = features(np.zeros(size))
        named = {"the offset": (0.0, features(np.ones(size)) - dark), "the gain": (1.0, -dark)}
    if linear and 1 < size <= FEW_PARTS:
        for part, unit in enumerate(np.eye(size)):
            named[f"the offset of part {part + 1}"] = 0.0, features(unit) - dark
    elif size > 1 or not linear:
        for index, unit in enumerate(np.eye(usual.shape[1])[:MOST_OFFSETS]):
            named[f"the offset of feature {index + 1}"] = 0.0, unit + 0 * usual
    return named


def mixed(loadings: Loadings, matrix: Float[np.ndarray, "new L"]) -> Loadings:
    return jax.tree.map(lambda part: np.tensordot(matrix, part, 1), loadings)


def shifts(variances: Float[np.ndarray, " P"], shape: tuple[int, ...]) -> Change:
    """Of θ alone, for so many settings and curves."""
    axes = np.eye(len(variances))[variances > 0]
    loadings = Loadings(axes, np.zeros(len(axes)), np.zeros((len(axes), *shape)))
    return Change(loadings, np.zeros(len(axes)), np.diag(variances[variances > 0]))


def joined(first: Change | None, second: Change | None) -> Change | None:
    """Two independent displacements as one."""
    if not (first and second):
        return first or second
    loadings = Loadings.stacked([first.loadings, second.loadings])
    covariance = np.pad(first.covariance, (0, len(second.mean)))
    covariance += np.pad(second.covariance, (len(first.mean), 0))
    return Change(loadings, np.r_[first.mean, second.mean], covariance)


def orthonormal(
    gram: Float[np.ndarray, "C C"], chosen: Float[np.ndarray, "L C"]
) -> Float[np.ndarray, "C C"]:
    """Each loading on offer, less its part along the chosen ones, at a mean information of 1.

    One that the chosen ones all but repeat becomes zero.
    """
    rest = np.eye(len(gram))
    if len(chosen):
        rest -= gram @ chosen.T @ np.linalg.solve(chosen @ gram @ chosen.T, chosen)
    left = np.einsum("ab,bc,ac->a", rest, gram, rest)
    return rest / np.sqrt(np.where(left > 1e-3 * np.diagonal(gram), left, np.inf))[:, None]
