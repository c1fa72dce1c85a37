"""The whitening of a reading's parts, against covariances that really leave a residual out."""

import numpy as np
import pytest
from builders import groups_at

from jbpe.calibration.readout import whitening

close = np.testing.assert_allclose


def about_a_line(values, repeats=1):
    """The groups, their residuals, and 1 - h."""
    x = np.linspace(0, 1, len(values) // repeats)
    groups, basis = groups_at(x[:, None], values, repeats), np.linalg.qr(np.c_[x**0, x])[0]
    residual = (groups.means - basis @ basis.T @ groups.means) * repeats**0.5
    return groups, residual, 1 - (basis**2).sum(axis=1)


def test_it_finds_noise_that_the_parts_share(rng):
    mixing = np.array([[1.0, 2.0, -1.0], [0, 0.1, 0.0], [0, 0, 0.02]])
    values = np.linspace(0, [3, 1, 2], 300) + 0.01 * rng.normal(size=(300, 3)) @ mixing
    white = mixing @ whitening.whitening(*about_a_line(values)).matrix
    close(1e-4 * white.T @ white, np.eye(3), atol=0.25)


def test_it_does_not_depend_on_the_parts_units_or_levels(rng):
    mixing = np.array([[1, 0.9, -0.8], [0, 0.1, 0.3], [0, 0, 0.05]])
    values = np.linspace(0, [1, 2, -1], 30) + 0.01 * rng.normal(size=(30, 3)) @ mixing

    def features(parts):
        return abs((parts - parts.mean(axis=0)) @ whitening.whitening(*about_a_line(parts)).matrix)

    close(
        features(values * [1e-6, 1, 1e6] + [1e-5, 20, 0]),
        features(values * [100, 1, 0.01]),
        atol=1e-4,
    )
    assert features(np.c_[values, values.sum(axis=1)]).shape == (30, 3)


@pytest.mark.parametrize("repeats", [1, 2])
def test_it_is_the_shrunk_covariance_that_best_predicts_each_residual(rng, repeats):
    def losses(groups, residual, unfitted):
        scatter, others = residual.T @ residual, unfitted.sum() - 1
        within = [(groups.deviations.T @ groups.deviations, 0)] * (repeats > 1)
        for target, cost in [(np.eye(3), 0), (np.diag(np.diag(scatter)), 1), *within]:
            scaled = target * np.trace(np.linalg.solve(target, scatter)) / 3
            for share in whitening.SHRINKAGES:
                whole = ((1 - share) * scatter + share * scaled) / others
                own = residual[:, :, None] * residual[:, None] / unfitted[:, None, None]
                without = whole - (1 - share) * own / others
                if (np.linalg.eigvalsh(without) > 0).all():
                    distance = np.einsum("nab,nab->n", np.linalg.inv(without), own).mean()
                    fit = others / 2 * (3 * np.log(distance) + np.linalg.slogdet(without)[1].mean())
                    yield fit + 1.5 * (cost + (share < 1)), whole

    for strength in np.geomspace(0.1, 3, 14):
        pattern = rng.choice([np.eye(3), 1 + np.eye(3)])
        noise = rng.normal(size=(16 * repeats, 3)) @ (
            np.eye(3) + strength * rng.normal(size=(3, 3)) * pattern
        )
        given = about_a_line(
            np.repeat(np.linspace(0, [90, 50, -30], 16), repeats, 0) + noise, repeats
        )
        matrix, (_, best) = (
            whitening.whitening(*given).matrix,
            min(losses(*given), key=lambda x: x[0]),
        )
        close(matrix.T @ best @ matrix, np.eye(3), atol=1e-6)
