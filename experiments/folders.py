"""A run's folder: what it holds, and whether another run may write there."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np
from omegaconf import DictConfig, OmegaConf

from jbpe.errors import InputError, listing, naming
from jbpe.io.atomic import write_text

from . import Config, provenance
from .figures import FIGURES
from .targets import without_leftovers

RECORD, CONFIG, CLAIMS = "run.json", "config.yaml", "claims.json"
SWEEP, SUMMARIES = "multirun.yaml", ("summary.csv", "summary.png", "summary.pdf")
OF_HYDRA = (".hydra/config.yaml", ".hydra/hydra.yaml", ".hydra/overrides.yaml")
INCIDENTAL = ("cache", "overwrite", "redraw")  # keys that change no result

Record = dict[str, Any]


def resolved(config: DictConfig, overrides: Sequence[str]) -> Config:
    """The config as a run uses and saves it. A repeat is not to inherit `overwrite`."""
    kept = OmegaConf.masked_copy(
        config, [str(k) for k in config if k not in ("hydra", "overwrite")]
    )
    return without_leftovers(cast(Config, OmegaConf.to_container(kept, resolve=True)), overrides)


def write_json(path: Path, value: object) -> None:
    write_text(path, json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def read_record(home: Path) -> Record:
    """Empty, unless jbpe wrote one here."""
    with suppress(OSError, ValueError):
        record = json.loads((home / RECORD).read_bytes())
        if isinstance(record, dict) and record.keys() >= {"status", "overrides"}:
            return record
    return {}


def read_numbers(path: Path) -> dict[str, np.ndarray]:
    from jbpe.io.formats.numpy_files import read_npz

    with naming(path), path.open("rb") as file:
        return read_npz(file)


def homes_in(folder: Path) -> list[Path]:
    """The folder of each run at or below this one, in the order of their numbers."""
    return sorted((path.parent for path in folder.rglob(RECORD)), key=lambda p: (len(str(p)), p))


def _results(record: Record) -> list[str]:
    name = record.get("figure")
    return [CLAIMS, *(f"{name}.{end}" for end in ("npz", "png", "pdf") if name in FIGURES)]


def is_complete(home: Path) -> bool:
    record = read_record(home)
    return record.get("status") == "done" and all((home / n).is_file() for n in _results(record))


def conflict(home: Path, config: Config | None) -> str | None:
    """What a run of this config would destroy here; without a config, what a sweep would mix in."""
    if not (record := read_record(home)):
        return None
    has_results = any((home / name).exists() for name in _results(record))
    is_busy = record["status"] == "unfinished" and (home / CONFIG).is_file()  # or was killed
    if not (has_results or is_busy):
        return None
    if config is None:
        return "a run that is not among these"
    if keys := differences(saved_config(home), config):
        return f"a run with another {listing(keys, 3)}"
    edited = provenance.edited_since(record.get("code", {"jbpe": "of an earlier release"}))
    return f"a run of other code, in {listing(edited, 3)}" if has_results and edited else None


def saved_config(home: Path) -> object:
    with suppress(Exception):  # YAML has errors of its own
        return OmegaConf.to_container(OmegaConf.load(home / CONFIG))
    return None


def differences(old: object, new: object, key: str = "") -> list[str]:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [key.lstrip(".") or "config"]
    names = [name for name in old | new if key or name not in INCIDENTAL]
    return [k for name in names for k in differences(old.get(name), new.get(name), f"{key}.{name}")]


def require_no_conflict(home: Path, config: Config | None) -> None:
    if found := conflict(home, config):
        raise InputError(
            f"{home} holds {found}; choose another folder, or add overwrite=true to delete the "
            "earlier runs"
        )


def clear(home: Path) -> None:
    """Delete a run's files, and no others."""
    for name in (*_results(read_record(home)), CONFIG, RECORD):
        (home / name).unlink(missing_ok=True)


def remove(home: Path) -> None:
    """Delete a run with Hydra's notes on it, and its folder if that leaves it empty."""
    clear(home)
    for name in OF_HYDRA:
        (home / name).unlink(missing_ok=True)
    with suppress(OSError):
        (home / ".hydra").rmdir()
        home.rmdir()
