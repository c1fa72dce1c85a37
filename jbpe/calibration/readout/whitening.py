"""Features of a reading of several parts, in which the residuals of a pilot fit are white.

Few points cannot fix a covariance, so it is shrunk towards a simple one, as far as predicts
left-out residuals best.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbpe.calibration.groups import Groups
from jbpe.core.families.student import LEAST_NOISE

SHRINKAGES = (1.0, 0.7, 0.4, 0.15, 0.03, 1e-3, 1e-5)
COST_OF_AN_ENTRY = 0.5  # nats for each part, by which a richer covariance must predict better
DEPENDENT = 1e-13  # of the greatest variance: a direction with less is a sum of other parts


class Whitening(NamedTuple):
    matrix: Float[np.ndarray, "D J"]
    growth: Float[np.ndarray, " G"]  # of each group's white residual, had it been left out


def whitening(
    groups: Groups, residual: Float[np.ndarray, "G D"], unfitted: Float[np.ndarray, " G"]
) -> Whitening:
    """With A = (1 - α) S / (n - 1) + α target, γ = (1 - α) / (n - 1) and q = eᵀ A⁻¹ e, leaving out
    the residual e gives it the squared distance q / (1 - γ q), and log det A + log(1 - γ q).

    The residuals are those of a row of weight 1, and `unfitted` is 1 - h.
    """
    spread = groups.values.std(axis=0)
    powers, axes = np.linalg.eigh(np.corrcoef(groups.values.T))
    kept = axes[:, powers > DEPENDENT * powers[-1]] / spread[:, None]
    size = kept.shape[1]
    others = max(unfitted.sum() - 1, 1)
    each = np.mean(residual**2, axis=0) + (LEAST_NOISE * spread) ** 2
    targets = [(np.eye(len(each)) * each.mean(), 0), (np.diag(each), 1)]
    if groups.repeats.sum() > 2 * size:
        within = groups.deviations.T @ groups.deviations / groups.repeats.sum()
        targets.append((within + np.diag(each) * DEPENDENT, 0))
    residual, best = residual @ kept, (np.inf, Whitening(kept, unfitted))
    for target, richness in targets:
        try:
            root = np.linalg.cholesky(kept.T @ target @ kept)
        except np.linalg.LinAlgError:  # parts in units as far apart as Hz and A share no noise
            continue
        white = residual @ np.linalg.inv(root).T
        powers, axes = np.linalg.eigh(white.T @ white)
        powers = powers.clip(0) + 1e-200
        squares = (white @ axes) ** 2 / unfitted[:, None] + 1e-200
        for shrinkage in SHRINKAGES:
            variances = ((1 - shrinkage) * powers + shrinkage * powers.mean()) / others
            distance = (squares / variances).sum(axis=1)
            left = (1 - (1 - shrinkage) / others * distance).clip(1e-9)
            log_determinant = np.log(variances * np.diagonal(root) ** 2).sum() + np.log(left).mean()
            loss = others / 2 * (size * np.log(np.mean(distance / left)) + log_determinant)
            loss += COST_OF_AN_ENTRY * size * (richness + (shrinkage < 1))
            if loss < best[0]:
                matrix = kept @ np.linalg.inv(root).T @ axes / np.sqrt(variances)
                best = loss, Whitening(matrix, 1 / left)
    matrix, growth = best[1]
    # Repeats get a variance for each feature, so they must be uncorrelated too; signal comes first.
    turned = (
        groups.deviations if groups.repeats.any() else groups.means - groups.means.mean(0)
    ) @ matrix
    matrix = matrix @ np.linalg.eigh(turned.T @ turned)[1]
    return Whitening(matrix[:, np.argsort(-(groups.means @ matrix).std(axis=0))], growth)
