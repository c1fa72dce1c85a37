"""Small inputs that several files of tests build."""

import numpy as np

from jbpe.calibration.drift.history import History, Linearised
from jbpe.calibration.groups import Groups
from jbpe.calibration.options import Options
from jbpe.calibration.smooth import scan
from jbpe.calibration.task import Task
from jbpe.model.features import Expansion, linear


def identity_features(size):
    return linear(Expansion(), np.zeros(size), np.eye(size))


def sampled_tally(rng, p, shots, x):
    """Multinomial counts along one parameter that does not wrap."""
    counts = 1.0 * rng.multinomial(shots, p).T
    return scan.tally(x[:, None], counts, np.array([False]), Options())


def task_of(data, formula=None, limits=None, **options):
    return Task(data, (0.0,) * data.points.shape[1], 0, False, Options(**options), formula, limits)


def groups_at(points, values, repeats=1, weight=1.0):
    group = np.repeat(np.arange(len(points)), repeats)
    return Groups(points, np.arange(len(points)), group, values, weight + np.zeros(len(group)))


def history_of(point, values=None, weight=1.0):
    point = np.asarray(point)
    times, theta = np.arange(len(point), dtype=float), 1 + 2 * point[:, None] / point.max()
    values = 0 * theta if values is None else values
    return History(times, theta, point, 0 * point, values, weight + 0 * times)


def observing(values, information=1.0):
    """Rows that each measure some displacements, one by one."""
    values = np.reshape(values, (len(values), -1))
    each = information * np.eye(values.shape[1]) + np.zeros((len(values), 1, 1))
    return Linearised(information * values, each, information * (values**2).sum(axis=1))
