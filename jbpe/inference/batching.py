"""Run a reduction over many sequences: in float64, in blocks, on every local device."""

from collections.abc import Callable, Mapping
from functools import cache
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jbpe.calibration.table import Calibration
from jbpe.errors import InputError, finite_array
from jbpe.inference.known import ThetaPrior, known_from
from jbpe.inference.likelihood import CountTable, Summed, Tables
from jbpe.inference.statistics import Statistics
from jbpe.precision import float64, float64_devices

# Sequences x grid points in one block: what stays in a CPU's cache, or keeps a GPU busy.
CPU_BLOCK, ACCELERATOR_BLOCK = 2**19, 2**24
SMALL_BLOCKS = (1, 16, 256)  # a few sizes serve every small batch, so a new one seldom compiles
UNCOMPILED_BLOCKS = 4  # on a CPU, NumPy is through so many before XLA has compiled one
IN_FLIGHT = 4  # blocks, so that the device works while the host copies

_on_device: WeakKeyDictionary[Calibration, Tables] = WeakKeyDictionary()


def host_tables(calibration: Calibration, prior: ThetaPrior = None) -> Tables:
    grid, uncertainty = calibration.grid, calibration.uncertainty
    return Tables(
        log_prior=log_prior(calibration, prior),
        evidence=Summed()
        if calibration.readout
        else CountTable(calibration.log_likelihood * calibration.seen[..., None]),
        error=None if uncertainty is None else uncertainty.overall,
        volume=grid.volume,
        points=np.ascontiguousarray(grid.points.T),
        periods=np.array(grid.periods) if any(grid.periods) else None,
        dispersion=None if uncertainty is None else uncertainty.dispersion,
    )


def device_tables(calibration: Calibration) -> Tables:
    """The tables in float64, sent to the device once for each calibration."""
    if calibration not in _on_device:
        with float64():
            _on_device[calibration] = jax.device_put(host_tables(calibration))
    return _on_device[calibration]


def log_prior(calibration: Calibration, prior: ThetaPrior) -> np.ndarray:
    """The log-density of the calibration's prior, of weights on its grid, or of a function."""
    volume = calibration.grid.volume
    weights = calibration.prior
    if isinstance(prior, Mapping):
        log = known_from(calibration, prior).log_prior(calibration.grid, calibration.grid.points)
        prior = volume * np.exp(log - log.max(initial=-1e300))
    if prior is not None:
        weights = finite_array("prior", prior(calibration.theta) if callable(prior) else prior)
        if weights.shape != volume.shape:
            raise InputError(
                f"prior must have one value for each of calibration.theta, {volume.shape}; "
                f"got {weights.shape}"
            )
        if weights.min() < 0 or not weights[calibration.scanned].any():
            raise InputError("prior must be non-negative, and positive somewhere in the scan")
    with np.errstate(divide="ignore"):
        return np.log(weights * calibration.scanned / (1 if callable(prior) else volume))


def in_blocks(reduction: Callable[..., PyTree], tables: Tables, *rows: Statistics) -> PyTree:
    """`reduction(tables, *rows)` as NumPy arrays. The first of `rows` is the counts."""
    total = len(rows[0])
    devices = float64_devices()
    budget = CPU_BLOCK if devices[0].platform == "cpu" else ACCELERATOR_BLOCK
    size = 2 ** int(np.log2(max(1, budget // np.size(tables.volume))))
    if devices[0].platform == "cpu" and total <= UNCOMPILED_BLOCKS * size:
        return _on_host(reduction, tables, rows, size)
    reduction = _compiled(reduction)
    size = min([size, *(few for few in SMALL_BLOCKS if total <= few)])
    with float64():
        by_row = None
        if len(devices) > 1 and total > size:
            mesh = Mesh(np.array(devices), "sequences")
            by_row = NamedSharding(mesh, PartitionSpec("sequences"))
            tables = jax.device_put(tables, NamedSharding(mesh, PartitionSpec()))
            size *= len(devices)
        results: PyTree = None
        pending: list[tuple[int, PyTree]] = []
        for first in range(0, max(total, 1), size):
            counts, *others = (_padded(array[first : first + size], size) for array in rows)
            block = (counts.astype(np.float64, copy=False), *others)
            output = reduction(tables, *(jax.device_put(block, by_row) if by_row else block))
            if results is None:
                results = jax.tree.map(lambda x: np.empty((total, *x.shape[1:]), x.dtype), output)
            pending.append((first, output))
            while len(pending) > (IN_FLIGHT if first + size < total else 0):
                start, finished = pending.pop(0)
                for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(finished)):
                    whole[start : start + size] = np.asarray(part)[: total - start]
    return results


_compiled = cache(jax.jit)


def _on_host(
    reduction: Callable[..., PyTree], tables: Tables, rows: tuple[Statistics, ...], size: int
) -> PyTree:
    tables, blocks = jax.tree.map(np.asarray, tables), []
    for first in range(0, max(len(rows[0]), 1), size):
        counts, *others = (array[first : first + size] for array in rows)
        block = (_padded(array, len(counts) or 1) for array in (counts.astype(float), *others))
        blocks.append(reduction(tables, *block))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows[0])], *blocks)


def _padded(array: np.ndarray, size: int) -> np.ndarray:
    if len(array) == size:
        return array
    return np.concatenate([array, np.zeros((size - len(array), *array.shape[1:]), array.dtype)])
