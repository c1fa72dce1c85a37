"""The jobs of a multirun: what became of each, and one table of them."""

import csv
import io
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from jbpe.errors import InputError
from jbpe.io.atomic import write_text

from . import Config, summary
from .claims import Claim
from .figures import sweep
from .folders import (
    CLAIMS,
    INCIDENTAL,
    RECORD,
    SUMMARIES,
    SWEEP,
    differences,
    homes_in,
    read_numbers,
    read_record,
    saved_config,
)
from .guard import planned_overrides
from .summary import Job, measured


def read_jobs(folder: Path) -> list[Job]:
    jobs = [_read_job(home, str(home.relative_to(folder))) for home in homes_in(folder)]
    if planned := _planned(folder):
        wanted = {frozenset(overrides) for overrides in planned}
        started = {frozenset(job.overrides) for job in jobs}
        jobs = [
            job if frozenset(job.overrides) in wanted or job.status != "done" else _stale(job)
            for job in jobs
        ]
        jobs += [Job("-", o, "never started") for o in planned if frozenset(o) not in started]
    if not jobs:
        raise InputError(
            f"{folder}: no jobs here; give the folder that `jbpe run --multirun` wrote"
        )
    return _told_apart(jobs, folder)


def _told_apart(jobs: list[Job], folder: Path) -> list[Job]:
    """Jobs may differ in what no override shows. They then get `code=2` or `config=2` as one."""
    codes: list[Config] = []
    configs: dict[frozenset[str], list[object]] = {}
    numbers = {}
    for job in (job for job in jobs if job.status == "done"):
        peers = configs.setdefault(frozenset(o for o in job.overrides if "seed=" not in o), [])
        numbers[job.name] = {
            "code": _variant(codes, read_record(folder / job.name).get("code", {}), _is_same_code),
            "config": _variant(peers, saved_config(folder / job.name), _is_same_but_for_seed),
        }
    keys = [key for key in ("code", "config") if any(each[key] > 1 for each in numbers.values())]
    marks = {name: [f"{key}={each[key]}" for key in keys] for name, each in numbers.items()}
    return [job._replace(overrides=job.overrides + marks.get(job.name, [])) for job in jobs]


def _variant(known: list[Any], new: Any, is_same: Callable[[Any, Any], bool]) -> int:
    """Its number among those known, from 1. A new one joins them."""
    if not any(is_same(old, new) for old in known):
        known.append(new)
    return 1 + [is_same(old, new) for old in known].index(True)


def _is_same_code(one: Config, other: Config) -> bool:
    return all(one[name] == other[name] for name in one.keys() & other.keys())


def _is_same_but_for_seed(one: object, other: object) -> bool:
    return set(differences(one, other)) <= {"seed"}


def _stale(job: Job) -> Job:
    return Job(job.name, job.overrides, "stale", f"it is not of the sweep in {SWEEP}")


def _read_job(home: Path, name: str) -> Job:
    overrides: list[str] = []
    try:
        record = json.loads((home / RECORD).read_bytes())
        overrides = _of_task(record["overrides"])
        job = Job(name, overrides, record["status"], record.get("error", ""), record.get("seconds"))
        if job.status != "done":
            return job
        numbers = read_numbers(home / "sweep.npz") if record["figure"] == "sweep" else None
        claims = tuple(Claim(**each) for each in json.loads((home / CLAIMS).read_bytes()))
        if record["scale"] == "quick":
            claims = tuple(claim._replace(holds=None) for claim in claims)
        return job._replace(claims=claims, sweep=numbers)
    except (OSError, ValueError, KeyError, TypeError) as error:
        return Job(name, overrides, "failed", f"its files are damaged: {error}")


def _of_task(overrides: list[str]) -> list[str]:
    ignored = ("hydra.", "hydra/", *(f"{key}=" for key in INCIDENTAL))
    return [word for word in overrides if not word.lstrip("+~").startswith(ignored)]


def _planned(folder: Path) -> list[list[str]]:
    """The overrides of each job that the sweep was to run."""
    if not (folder / SWEEP).is_file():
        return []
    hydra = OmegaConf.select(OmegaConf.load(folder / SWEEP), "hydra")
    return [_of_task(overrides) for overrides in planned_overrides(hydra)] if hydra else []


def write_summary(jobs: list[Job], folder: Path, against: str | None = None) -> str:
    """Write the table and the picture, and return the table in words."""
    table, *pictures = (folder / name for name in SUMMARIES)
    done = [job for job in jobs if job.status == "done"]
    if done:
        summary.draw(done, against, pictures)
    for picture in () if done else pictures:
        picture.unlink(missing_ok=True)
    _write_table(jobs, table)

    shared = set.intersection(*(set(job.overrides) for job in jobs))
    lines = []
    for job in jobs:
        label = " ".join(word for word in job.overrides if word not in shared) or job.name
        figures = sweep.headline(job.sweep) if job.sweep else {}
        detail = job.error or "  ".join(f"{name}={value:.4g}" for name, value in figures.items())
        lines.append(f"job {job.name:<3} {job.status:<10} {label}  {detail}".rstrip())
    verdicts: dict[str, list[Claim]] = {}
    for claim in (claim for job in done for claim in job.claims if claim.holds is not None):
        verdicts.setdefault(claim.claim, []).append(claim)
    for text, results in verdicts.items():
        values = ", ".join(f"{measured(claim):.3g}" for claim in results)
        holding = sum(bool(claim.holds) for claim in results)
        lines.append(f"holds in {holding} of {len(results)}: {text} ({values})")
    if any(job.is_quick for job in done):
        lines.append("scale=quick is too small to judge a claim")
    files = ", ".join(SUMMARIES) if done else table.name
    lines.append(f"{len(done)} of {len(jobs)} jobs are done. Wrote {files} in {folder}")
    return "\n".join(lines)


def _write_table(jobs: list[Job], path: Path) -> None:
    rows = []
    for job in jobs:
        row: dict[str, object] = {"job": job.name, "status": job.status, "seconds": job.seconds}
        row |= job.values
        row |= sweep.headline(job.sweep) if job.sweep else {}
        rows.append(row | {c.claim: c.measured for c in job.claims} | {"error": job.error})
    header = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    cells: list[Sequence[object]] = [header, *([row.get(key) for key in header] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in cells)
    write_text(path, "\ufeff" + text.getvalue())  # the mark tells a spreadsheet that it is UTF-8


def _as_text(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        try:
            float(cell)
        except ValueError:
            return f"'{cell}"
    return cell
