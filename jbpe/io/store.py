"""Saved calibrations: an .npz of plain arrays with a JSON header. docs/files.md has the format."""

import json
from typing import Any

import numpy as np

import jbpe
from jbpe import limits
from jbpe.calibration.preview import Preview
from jbpe.calibration.table import Calibration, Uncertainty
from jbpe.data import labels
from jbpe.data.quantity import Quantity
from jbpe.errors import InputError, naming, require_type, within_limit
from jbpe.grid import Grid
from jbpe.io import stored_details, stored_trees
from jbpe.io.atomic import FilePath, as_path, replacing
from jbpe.io.formats.numpy_files import read_npz
from jbpe.io.stored_trees import Arrays
from jbpe.io.upgrade import FORMAT_VERSION, upgraded
from jbpe.model.drift import Change, Drift
from jbpe.model.model import Model

HEADER = "jbpe_calibration"
MOVING = {"drift": Drift, "change": Change, "jitter": Change}  # the parts that move the curves


def save(calibration: Calibration, path: FilePath) -> None:
    """Write the calibration. If that fails, an earlier file at `path` stays as it was.

    Args:
        calibration: of any method.
        path: of the file, such as "sensor.npz".
    """
    require_type("calibration", calibration, Calibration, "jbpe.calibrate")
    header = {
        "format_version": FORMAT_VERSION,
        "written_by": jbpe.__version__,
        "periods": calibration.grid.periods,
        "method": calibration.method,
        "outcomes": calibration.outcomes,
        "settings": calibration.settings,
        "notes": calibration.notes,
        "details": stored_details.pack(calibration.details),
        "remarks": calibration.plain_notes,
        "quantities": calibration.quantities,
    }
    arrays: Arrays = {
        **{f"axis{i}": axis for i, axis in enumerate(calibration.grid.axes)},
        **{n: getattr(calibration, n) for n in ("prior", "log_likelihood", "scanned", "seen")},
    }
    if calibration.bins is not None:
        arrays["bins"] = calibration.bins
    if calibration.uncertainty is not None:
        arrays |= {
            f"error_{name}": a
            for name, a in calibration.uncertainty._asdict().items()
            if a is not None
        }
    if calibration.preview is not None:
        arrays |= {f"preview_{name}": a for name, a in calibration.preview._asdict().items()}
    header["readout"] = stored_trees.pack(calibration.readout, arrays, "readout")
    header["model"] = stored_trees.pack(calibration.fitted, arrays, "model")
    header["model_shapes"] = calibration.fitted and stored_trees.shapes_of(calibration.fitted)
    for name in MOVING:
        tree = getattr(calibration, name)
        header[name] = stored_trees.pack(tree, arrays, name)
        header[f"{name}_shapes"] = tree and stored_trees.shapes_of(tree)
    arrays[HEADER] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    size = sum(array.nbytes + 1024 for array in arrays.values())
    within_limit("bytes of a saved calibration", size, limits.UNPACKED_BYTES)
    with replacing(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def load(path: FilePath) -> Calibration:
    """Read a file that `save` wrote, in this or any earlier version.

    Args:
        path: of the file.
    """
    with naming(as_path(path)), as_path(path).open("rb") as file:
        is_archive = file.read(2) == b"PK"
        arrays = read_npz(file) if is_archive else {}
        if HEADER not in arrays:
            raise InputError("not a jbpe calibration file; `jbpe calibrate SCAN -o FILE` makes one")
        try:
            header = json.loads(arrays[HEADER].tobytes())
            if (version := header["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"format version {version} is newer than this jbpe reads "
                    f"({FORMAT_VERSION}); upgrade jbpe"
                )
            return _from_latest_format(upgraded(header), arrays)
        except InputError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"the calibration is damaged: missing or bad {error}") from None


def _from_latest_format(header: dict[str, Any], arrays: Arrays) -> Calibration:
    def take(
        name: str, shape: tuple[int, ...], kind: str = "f", least: float = -np.inf
    ) -> np.ndarray:
        array = arrays[name]
        if array.shape != shape or array.dtype.kind != kind:
            raise ValueError(name)
        if not np.isfinite(array).all() or (array < least).any():
            raise ValueError(name)
        return array

    periods = tuple(float(period) for period in header["periods"])
    axes = tuple(take(f"axis{i}", (arrays[f"axis{i}"].size,)) for i in range(len(periods)))
    if not 0 < len(axes) <= limits.PARAMETERS or any(
        len(x) < 2 or np.diff(x).min() <= 0 for x in axes
    ):
        raise ValueError("grid")
    outcomes = labels.distinct("outcomes", header["outcomes"])
    settings = header["settings"] and labels.distinct("settings", header["settings"])
    setting_count = len(settings or [None])
    outcome_count = len(outcomes)
    cells = int(np.prod([len(x) for x in axes]))
    readout = header["readout"] and stored_trees.unpack_readout(
        header["readout"], arrays, setting_count, cells
    )
    rows = 0 if readout else outcome_count
    uncertainty = None
    preview = None
    if "preview_points" in arrays:
        curves, points = arrays["preview_values"].shape
        preview = Preview(
            take("preview_points", (points, len(axes))),
            take("preview_values", (curves, points)),
            take("preview_shots", (points,), least=0),
            take("preview_curves", (curves,), "i", least=0),
        )
    named = tuple(Quantity(str(name), str(unit)) for name, unit in header["quantities"])
    if len(named) not in (0, len(axes)):
        raise ValueError("quantities")
    if header["method"] == "smooth" or "error_overall" in arrays:
        uncertainty = Uncertainty(
            take("error_overall", (setting_count, cells), least=0),
            take("error_by_outcome", (setting_count, rows, cells), least=0),
            take("error_unresolved", (setting_count, cells), "b"),
            take("error_dispersion", (setting_count, cells), least=0) if readout else None,
        )
    prior, scanned = take("prior", (cells,), least=0), take("scanned", (cells,), "b")
    if not prior[scanned].any():
        raise ValueError("prior")
    return Calibration(
        method=str(header["method"]),
        grid=Grid(axes, periods),
        prior=prior,
        log_likelihood=take("log_likelihood", (setting_count, rows, cells)),
        scanned=scanned,
        seen=take("seen", (setting_count, outcome_count), "b"),
        outcomes=outcomes,
        settings=settings,
        bins=take("bins", (outcome_count - 1,)) if "bins" in arrays else None,
        uncertainty=uncertainty,
        notes=tuple(map(str, header["notes"])),
        details=stored_details.unpack(header["details"]),
        plain_notes=tuple(map(str, header["remarks"])),
        readout=readout,
        preview=preview,
        quantities=named,
        fitted=header["model"]
        and stored_trees.unpack(Model, header["model"], header["model_shapes"], arrays),
        **{
            name: stored_trees.unpack(kind, header[name], header[f"{name}_shapes"], arrays)
            for name, kind in MOVING.items()
            if header.get(name)
        },
    )
