"""Counts in pandas, Polars and xarray objects are matched by their labels, not by position."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jbpe.data import labels
from jbpe.data.labels import Label
from jbpe.errors import InputError, count_array, listing


class Labelled(NamedTuple):
    values: np.ndarray
    axes: list[list[Label] | None]  # None for an axis without labels


def unwrap(counts: Any) -> Labelled | None:
    """The numbers and labels of a series, a frame or a DataArray; None for anything else."""
    if hasattr(counts, "dims") and hasattr(counts, "coords"):
        along = [counts[d].values.tolist() if d in counts.coords else None for d in counts.dims]
        return Labelled(np.asarray(counts), along)
    if hasattr(counts, "axes") and hasattr(counts, "to_numpy"):
        if getattr(counts.index, "nlevels", 1) == 2 and counts.ndim == 1:
            counts = counts.unstack(fill_value=0)
        return Labelled(counts.to_numpy(), [axis.tolist() for axis in counts.axes])
    if hasattr(counts, "columns") and hasattr(counts, "to_numpy"):
        names = list(counts.columns)
        if len(names) == 2 and names[1] in ("count", "len"):  # from Polars' value_counts
            return Labelled(counts[names[1]].to_numpy(), [counts[names[0]].to_list()])
        return Labelled(counts.to_numpy(), [None, names])
    return None


def move_last(table: Labelled, knows: Callable[[Label], bool], skip: int = 0) -> Labelled:
    """Put the axis that holds the known labels last, or before the last `skip`."""
    free = table.axes[: len(table.axes) - skip]
    shares = [float(np.mean([knows(label) for label in axis])) if axis else 0 for axis in free]
    last = len(free) - 1
    if last < 1 or shares[last] >= max(shares) or (shares[last] and _is_numbered(free[0])):
        return table
    axes = list(table.axes)
    best = int(np.argmax(shares))
    axes.insert(last, axes.pop(best))
    return Labelled(np.moveaxis(table.values, best, last), axes)


def _is_numbered(axis: list[Label] | None) -> bool:
    return axis is None or axis == list(range(len(axis)))


def reorder(table: Labelled, axis: int, wanted: Sequence[Label], name: str) -> Labelled:
    """One axis in the order `wanted`, with zeros for absent labels.

    Labels 0, 1, 2 ... that are not the wanted ones are only positions.
    """
    given, place = table.axes[axis], labels.positions(wanted)
    index = [place.get(labels.canonical(label)) for label in given or ()]
    if given is None or (None in index and _is_numbered(given) and len(given) == len(wanted)):
        return table
    if None in index:
        strange = [label for label, i in zip(given, index) if i is None]
        raise InputError(f"counts is labelled {listing(strange)}, but {name} are {listing(wanted)}")
    values = np.moveaxis(count_array("counts", table.values), axis, 0)
    ordered = np.zeros((len(wanted), *values.shape[1:]), np.int64)
    np.add.at(ordered, np.array(index, int), values)
    return table._replace(values=np.moveaxis(ordered, 0, axis))


def for_scan(
    table: Labelled,
    theta: np.ndarray,
    outcomes: Sequence[Label],
    settings: Sequence[Label] | None,
) -> np.ndarray:
    """(d, [S,] K) counts in the order of the arguments."""
    for skip, (name, wanted) in enumerate([("outcomes", outcomes), ("settings", settings)]):
        if wanted and len(table.axes) > skip + 1:
            known = labels.positions(wanted)
            table = move_last(table, lambda x: labels.canonical(x) in known, skip)  # noqa: B023
            table = reorder(table, -1 - skip, wanted, f"the {name}")
    points = [labels.canonical(point) for point in theta]
    rows = [labels.canonical(label) for label in table.axes[0] or ()]
    if len(set(points)) == len(points) and set(rows) == set(points):
        return reorder(table, 0, points, "the θ").values
    return table.values
