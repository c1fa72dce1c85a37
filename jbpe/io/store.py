"""Saved calibrations: an .npz of plain arrays with a JSON header. docs/files.md has the format."""

import json
from typing import Any

import numpy as np

import jbpe
from jbpe import labels, limits
from jbpe.calibration.table import Calibration, Uncertainty
from jbpe.errors import InputError, naming, require_type, within_limit
from jbpe.grid import Grid
from jbpe.io.archives import Arrays, reader_for
from jbpe.io.atomic import as_path, replacing

FORMAT_VERSION = 1
HEADER = "jbpe_calibration"


def save(calibration: Calibration, path: Any) -> None:
    """Write the calibration. If that fails, an earlier file at `path` stays as it was."""
    require_type("calibration", calibration, Calibration, "jbpe.calibrate")
    header = {
        "format_version": FORMAT_VERSION,
        "written_by": jbpe.__version__,
        "periods": calibration.grid.periods,
        **{
            n: getattr(calibration, n)
            for n in ("method", "outcomes", "settings", "notes", "details")
        },
    }
    arrays: dict[str, Any] = {
        HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8),
        **{f"axis{i}": axis for i, axis in enumerate(calibration.grid.axes)},
        **{n: getattr(calibration, n) for n in ("prior", "log_likelihood", "scanned", "seen")},
    }
    if calibration.bins is not None:
        arrays["bins"] = calibration.bins
    if calibration.uncertainty is not None:
        arrays |= {f"error_{name}": a for name, a in calibration.uncertainty._asdict().items()}
    size = sum(array.nbytes + 1024 for array in arrays.values())
    within_limit("bytes of a saved calibration", size, limits.UNPACKED_BYTES)
    with replacing(path) as file:
        np.savez(file, **arrays)


def load(path: Any) -> Calibration:
    """Read a file that `save` wrote, in this or any earlier version."""
    with naming(as_path(path)), as_path(path).open("rb") as file:
        read = reader_for(file.read(32))
        file.seek(0)
        arrays = read(file) if read else {}
        if HEADER not in arrays:
            raise InputError("not a jbpe calibration file; `jbpe calibrate SCAN -o FILE` makes one")
        try:
            header = json.loads(arrays[HEADER].tobytes())
            if (version := header["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"format version {version} is newer than this jbpe reads "
                    f"({FORMAT_VERSION}); upgrade jbpe"
                )
            return _from_format_1(header, arrays)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"the calibration is damaged: missing or bad {error}") from None


def _from_format_1(header: dict[str, Any], arrays: Arrays) -> Calibration:
    def take(name: str, shape: tuple[int, ...], kind: str = "f", least: float = -np.inf) -> Any:
        array = arrays[name]
        if array.shape != shape or array.dtype.kind != kind:
            raise ValueError(name)
        if not np.isfinite(array).all() or (array < least).any():
            raise ValueError(name)
        return array

    periods = tuple(float(period) for period in header["periods"])
    axes = tuple(take(f"axis{i}", (arrays[f"axis{i}"].size,)) for i in range(len(periods)))
    if len(axes) not in (1, 2) or any(len(x) < 2 or np.diff(x).min() <= 0 for x in axes):
        raise ValueError("grid")
    outcomes = labels.distinct("outcomes", header["outcomes"])
    settings = header["settings"] and labels.distinct("settings", header["settings"])
    s, k, n = len(settings or [None]), len(outcomes), int(np.prod([len(x) for x in axes]))
    uncertainty = None
    if header["method"] == "smooth" or "error_overall" in arrays:
        uncertainty = Uncertainty(
            take("error_overall", (s, n), least=0),
            take("error_by_outcome", (s, k, n), least=0),
            take("error_unresolved", (s, n), "b"),
        )
    prior, scanned = take("prior", (n,), least=0), take("scanned", (n,), "b")
    if not prior[scanned].any():
        raise ValueError("prior")
    return Calibration(
        method=str(header["method"]),
        grid=Grid(axes, periods),
        prior=prior,
        log_likelihood=take("log_likelihood", (s, k, n)),
        scanned=scanned,
        seen=take("seen", (s, k), "b"),
        outcomes=outcomes,
        settings=settings,
        bins=take("bins", (k - 1,)) if "bins" in arrays else None,
        uncertainty=uncertainty,
        notes=tuple(map(str, header["notes"])),
        details=dict(header["details"]),
    )
