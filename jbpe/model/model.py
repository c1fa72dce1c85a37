"""A calibration as a pytree, and the two pure functions on it."""

from dataclasses import replace

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, PyTree, Shaped
from numpy.typing import ArrayLike

from jbpe.core.arrays import Scalar, Tensor, namespace, pytree, static
from jbpe.data.readings import Form
from jbpe.errors import InputError, count_array, number_array, require_type
from jbpe.model import detected, penalised, poisson, propagation, sparse_gp, tilted  # noqa: F401  (files name their classes)
from jbpe.model.drift import Change, Drift
from jbpe.model.refit import Structure, fit_structure
from jbpe.model.response import Interpolated, Response
from jbpe.model.surface import Displaced, ResponseSurface, SurfaceScan
from jbpe.precision import float64
from jbpe.threads import one_blas_thread

END_SLACK = 1e-6  # of the range: float32 may round an end of it outwards

Responses = tuple[Response | Interpolated | ResponseSurface, ...]  # one a setting


@pytree("Model")
class Model:
    """What `calibration.model` gives. Its fields are internal."""

    low: Float[Tensor, " P"]
    span: Float[Tensor, " P"]  # of the scan, or the period
    wraps: Bool[Tensor, " P"]
    responses: Responses
    outcomes: Shaped[Tensor, "K *D"] | None  # each counted outcome as a shot: an index, or letters
    form: Form | None = static(default=None)  # of a reading
    structure: Structure | None = None  # which `refit` keeps
    drift: Drift | None = None  # None for a steady sensor

    def displaced(self, change: Change) -> "Model":
        """Its surfaces, where a recalibration has found them."""
        loadings, mean = change.loadings, change.mean
        shift, gain = mean @ loadings.shift / self.span, 1 + mean @ loadings.gain
        offsets = np.tensordot(mean, loadings.offset, 1)
        surfaces = (each for each in self.responses if isinstance(each, ResponseSurface))
        moved = (
            Displaced(f, shift, gain, offset[: f.size]) for f, offset in zip(surfaces, offsets)
        )
        return replace(self, responses=tuple(moved))

    def without_scan(self) -> "Model":
        """It cannot be refitted."""

        def is_scan(node: object) -> bool:
            return isinstance(node, SurfaceScan | Structure)

        return jax.tree.map(lambda node: None if is_scan(node) else node, self, is_leaf=is_scan)

    def __repr__(self) -> str:
        kind = "counts" if self.form is None else f"readings of {self.form.size} part(s)"
        return f"Model({kind}, {len(self.responses)} setting(s))"


def _as_arrays(*trees: PyTree) -> PyTree:
    """All leaves in one namespace: a NumPy array cannot be indexed by a traced one."""
    xp = namespace(trees)
    return trees if xp is np else jax.tree.map(xp.asarray, trees)


def _array(name: str, values: ArrayLike) -> Tensor:
    """Traced values cannot be checked."""
    xp = namespace(values)
    return number_array(name, values) if xp is np else xp.asarray(values)


def require_one_model(model: Model) -> None:
    require_type("model", model, Model, "calibration.model")
    if np.ndim(model.low) > 1:
        raise InputError("this is a batch of models; map over it with jax.vmap")


def log_likelihood(
    model: Model,
    theta: ArrayLike,
    shots: ArrayLike,
    *,
    settings: ArrayLike | None = None,
    errors: ArrayLike | None = None,
) -> Scalar:
    """ℓ(θ) = Σ log p(shot | θ), up to a constant. `jit`, `vmap` and `grad` work.

    This is ℓ of eq. (1), before the calibration's error widens it as `estimate` does. It is -inf
    outside the scanned range. A sensor that drifts is taken at its mean over the scan.
    NumPy arguments give float64; JAX ones, the caller's precision.

    Args:
        model: from `calibration.model` or `refit`.
        theta: one θ; (P,) for several parameters.
        shots: one run: counts (K,) or (S, K), or readings (m,) or (m, D). Strings are counts of
            `calibration.outcomes`, a list, or the (m, D) places of their letters in the alphabet.
        settings: for readings, the index of each one's setting.
        errors: for readings, the lab's standard errors, if the scan had them.

    >>> import jbpe
    >>> theta = np.linspace(0, 1, 101)
    >>> coin = jbpe.from_likelihood(theta, ["heads", "tails"], np.c_[theta, 1 - theta])
    >>> round(float(jax.grad(log_likelihood, 1)(coin.model, 0.255, np.array([3, 7]))), 1)
    2.4
    """
    require_one_model(model)
    point = _array("theta", theta)
    if point.size != len(model.low) or point.dtype.kind == "c":
        raise InputError(f"theta must be {len(model.low)} number(s); got shape {point.shape}")
    distinct, repeats = _shots(model, shots, settings)
    stated = None
    if errors is not None:
        if not all(response.takes_errors for response in model.responses):
            raise InputError("this model takes its noise from the scan, so leave out the errors")
        stated = _array("errors", errors)
        if stated.shape not in ((), (len(distinct),)):
            raise InputError(f"errors must be one, or one for each reading; got {stated.shape}")
        stated = stated * np.ones(len(distinct))
    model, point, distinct, repeats, stated = _as_arrays(model, point, distinct, repeats, stated)
    xp = namespace(point)
    x = (point.reshape(1, -1) - model.low) / model.span
    x = xp.where(model.wraps, x % 1, x)
    outside = abs(x - 0.5) > 0.5 + END_SLACK
    x = xp.where(outside, 0.5, x)
    total = sum(
        counts @ response.log_prob(distinct, stated, x)
        for response, counts in zip(model.responses, repeats)
    )
    return xp.where(outside.any(), -np.inf, total)[()]


def _shots(
    model: Model, shots: ArrayLike, settings: ArrayLike | None
) -> tuple[Shaped[Tensor, "N *D"], Shaped[Tensor, "S N"]]:
    """Shots, and how often each came at each setting."""
    count, xp = len(model.responses), namespace(shots)
    given = xp.asarray(shots)
    if model.outcomes is not None and given.dtype.kind not in "USO":
        shape = (count, len(model.outcomes))
        if given.shape == shape or (count == 1 and given.shape == shape[1:]):
            return model.outcomes, _array("counts", given).reshape(shape)
    if model.form is None:
        assert model.outcomes is not None
        wanted = (count, len(model.outcomes)) if count > 1 else (len(model.outcomes),)
        raise InputError(f"shots must be one run of counts, of shape {wanted}; got {given.shape}")
    parts = model.form.parts(
        given[:, 0] if model.form.size == 1 and given.shape[1:] == (1,) else given
    )
    if parts.ndim != 2:
        raise InputError(f"shots must be one run of readings; got shape {given.shape}")
    index = _array("settings", 0 if settings is None else settings)
    unknown = namespace(index) is np and not np.isin(index, np.arange(count)).all()
    if (settings is None and count > 1) or index.shape not in ((), (len(parts),)) or unknown:
        raise InputError(f"settings must be an index below {count}, or one for each reading")
    return parts, (index == np.arange(count)[:, None]) * np.ones(len(parts))


def refit(model: Model, values: ArrayLike) -> Model:
    """The model of other data, at the same points and with the same structure.

    `jit` and `vmap` work. The curves, their errors and the noise are fitted anew; docs/model.md
    lists what stays. The values are taken as those of a steady sensor. It computes in float64,
    and a traced result has the caller's precision.

    Args:
        model: of a calibration by the smooth method.
        values: in the shape and order of the scan's `counts` or `values`. A scan of counts has
            sorted its points.
    """
    require_one_model(model)
    surfaces = tuple(each for each in model.responses if isinstance(each, ResponseSurface))
    if surfaces and not surfaces[0].scan:
        raise InputError("this model has not kept what a refit needs; calibrate anew")
    if (structure := surfaces[0].scan if surfaces else model.structure) is None:
        raise InputError(
            "this model only interpolates a table, as those of the network, the histogram, a "
            "recalibration and a file of format 1 or 2 do, or its counts had errors of θ; "
            "calibrate its scan anew by the smooth method"
        )
    xp = namespace(values)
    values = xp.asarray(values)
    counted = structure.counted if isinstance(structure, Structure) else model.form is None
    if counted and xp is np:
        count_array("values", values)
    shape = values.shape
    if model.form and not counted:
        values = model.form.parts(values)
    if values.shape != structure.shape:
        raise InputError(f"values must have the scan's shape {structure.shape}; got {shape}")
    precision = jax.dtypes.canonicalize_dtype(float)
    with float64(), one_blas_thread():
        kept, new = _cast(_as_arrays(surfaces or structure, values), float)
        responses = _refit_surfaces(kept, new) if surfaces else fit_structure(kept, new)
        responses = _cast(responses, precision)
    return replace(model, responses=responses, drift=None)


def _refit_surfaces(
    surfaces: tuple[ResponseSurface, ...], values: Tensor
) -> tuple[ResponseSurface, ...]:
    return sparse_gp.sharing_parameters(tuple(surface.refitted(values) for surface in surfaces))


def _cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """The floating-point JAX arrays of a tree."""
    return jax.tree.map(
        lambda x: x.astype(dtype) if isinstance(x, jax.Array) and x.dtype.kind == "f" else x, tree
    )
