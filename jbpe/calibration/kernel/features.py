"""Features of readings: the principal components of the signal, once the noise is white."""

import numpy as np
from jaxtyping import Float

from jbpe.calibration.groups import Groups
from jbpe.calibration.kernel.curves import KernelCurves
from jbpe.model.bases import Nystrom
from jbpe.model.features import Expansion, FeatureMap, linear

MOST_FEATURES = 32
OUTLIER_QUANTILE = 0.98  # of the residuals' distances, beyond which they do not shape the noise
ABOVE_NOISE = 1.05  # times the largest eigenvalue that noise alone would give
CURVES_AT_ONCE = 512


def principal(values: Float[np.ndarray, "N D"]) -> tuple[np.ndarray, Float[np.ndarray, "D r"]]:
    """Variances and axes, the largest first; none for a part that is the sum of others."""
    centred = values - values.mean(axis=0)
    wide = len(centred) < centred.shape[1]
    powers, axes = np.linalg.eigh(centred @ centred.T if wide else centred.T @ centred)
    kept = np.flatnonzero(powers > 1e-13 * powers[-1])[::-1]
    axes = centred.T @ axes[:, kept] / np.sqrt(powers[kept]) if wide else axes[:, kept]
    return powers[kept] / len(values), axes


def _standardised(
    rows: Groups, expansion: Expansion
) -> tuple[Groups, Float[np.ndarray, " E"], Float[np.ndarray, " E"]]:
    """With their centre and spread. A constant part becomes zero."""
    values = expansion(rows.values)
    centre, spread = values.mean(axis=0), values.std(axis=0)
    spread = np.where(spread > 1e-12 * abs(centre), spread, np.inf)
    return rows._replace(values=(values - centre) / spread), centre, spread


def leading(rows: Groups, expansion: Expansion) -> Groups:
    """The principal components, before anything is known of the noise."""
    return rows._replace(values=components(_standardised(rows, expansion)[0].values))


def components(values: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "N r"]:
    """The first principal ones; a single zero if nothing varies."""
    axes = principal(values)[1][:, :MOST_FEATURES]
    return values @ axes if axes.size else np.zeros((len(values), 1))


def whitened(rows: Groups, expansion: Expansion, basis: Nystrom) -> FeatureMap:
    scaled, centre, spread = _standardised(rows, expansion)
    return linear(expansion, centre, _whitening(scaled, basis) / spread[:, None])


def noise(rows: Groups, basis: Nystrom) -> Float[np.ndarray, " D"]:
    """Of each part, with the curves' error."""
    return np.sqrt((residuals(rows, basis) ** 2).mean(axis=0))


def residuals(rows: Groups, basis: Nystrom) -> Float[np.ndarray, "N J"]:
    """Of each row, from a fit that left its point out, in the noise of one shot."""
    problem, predictions = rows.problem(), []
    for first in range(0, len(problem.values), CURVES_AT_ONCE):
        some = problem.values[first : first + CURVES_AT_ONCE]
        predictions.append(
            some - KernelCurves.through(basis, problem._replace(values=some)).left_out_residual
        )
    return (rows.values - np.concatenate(predictions).T[rows.group]) * np.sqrt(rows.weight)[:, None]


def _whitening(rows: Groups, basis: Nystrom) -> Float[np.ndarray, "D r"]:
    """The covariance of many parts would be too noisy, so they are first cut to a few."""
    left = residuals(rows, basis)
    size = np.sqrt((left**2).mean(axis=0))
    if len(size) > MOST_FEATURES:
        size = np.maximum(size, 1e-3 * np.median(size[size > 0]))
        powers, axes = principal(rows.values / size)
        edge = ABOVE_NOISE * (1 + np.sqrt(len(size) / len(left))) ** 2
        count = np.clip((powers > edge).sum(), rows.points.shape[1] + 2, MOST_FEATURES)
        matrix = axes[:, :count] / size[:, None]
        left = residuals(rows._replace(values=rows.values @ matrix), basis)
    else:
        matrix = np.diag(1 / np.maximum(size, 1e-9 * size.max()))
        left = left @ matrix
    distance = np.linalg.norm(left, axis=1, keepdims=True) + 1e-300
    powers, axes = principal(
        left * np.minimum(1, np.quantile(distance, OUTLIER_QUANTILE) / distance)
    )
    matrix = matrix @ axes / np.sqrt(powers)
    return matrix @ principal(rows.values @ matrix)[1]
