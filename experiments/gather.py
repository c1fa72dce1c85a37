"""One table and one plot from the jobs of a multirun."""

import csv
import io
import json
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from jbpe.errors import InputError
from jbpe.io.atomic import write_text
from jbpe.plots import style

from .claims import Claim
from .drawing import Numbers
from .figures import sweep
from .job import RECORD, read_numbers

MOST_PANELS = 24


class Job(NamedTuple):
    name: str
    overrides: list[str]
    status: str  # done, failed, unfinished or never started
    error: str = ""
    seconds: float | None = None
    claims: tuple[Claim, ...] = ()
    sweep: Numbers | None = None


def read_jobs(folder: Path) -> list[Job]:
    homes = sorted((p.parent for p in folder.rglob(RECORD)), key=lambda p: (len(str(p)), p))
    jobs = [_read_job(home, str(home.relative_to(folder))) for home in homes]
    started = [job.overrides for job in jobs]
    jobs += [Job("-", o, "never started") for o in _planned(folder) if o not in started]
    if not jobs:
        raise InputError(
            f"{folder}: no jobs here; give the folder that `jbpe run --multirun` wrote"
        )
    return jobs


def _read_job(home: Path, name: str) -> Job:
    overrides: list[str] = []
    try:
        record = json.loads((home / RECORD).read_bytes())
        overrides = _of_task(record["overrides"])
        job = Job(name, overrides, record["status"], record.get("error", ""), record.get("seconds"))
        if job.status != "done":
            return job
        numbers = read_numbers(home / "sweep.npz") if record["figure"] == "sweep" else None
        claims = tuple(Claim(**each) for each in json.loads((home / "claims.json").read_bytes()))
        return job._replace(claims=claims, sweep=numbers)
    except (OSError, ValueError, KeyError, TypeError) as error:
        return Job(name, overrides, "failed", f"its files are damaged: {error}")


def _of_task(overrides: list[str]) -> list[str]:
    return [word for word in overrides if not word.lstrip("+~").startswith(("hydra.", "hydra/"))]


def _planned(folder: Path) -> list[list[str]]:
    """The overrides of each job that the sweep was to run."""
    if not (folder / "multirun.yaml").is_file():
        return []
    saved = OmegaConf.to_container(OmegaConf.load(folder / "multirun.yaml"))
    if not isinstance(saved, dict) or "hydra" not in saved:
        return []
    if (
        saved["hydra"]["sweeper"].get("params")
        or "Basic" not in saved["hydra"]["sweeper"]["_target_"]
    ):
        return []
    parsed = OverridesParser.create().parse_overrides(saved["hydra"]["overrides"]["task"])
    if any(
        override.is_sweep_override() and "glob" in str(override.input_line) for override in parsed
    ):
        return []
    return [_of_task(job) for batch in BasicSweeper.split_arguments(parsed, None) for job in batch]


def write_summary(jobs: list[Job], folder: Path) -> str:
    """Write summary.csv and summary.png, and return the table in words."""
    shared = set.intersection(*(set(job.overrides) for job in jobs))
    labels = [" ".join(o for o in job.overrides if o not in shared) or job.name for job in jobs]
    claims: dict[str, dict[str, Claim]] = {}
    for label, job in zip(labels, jobs):
        for claim in job.claims:
            claims.setdefault(claim.claim, {})[label] = claim
    _write_table(jobs, folder / "summary.csv")
    sweeps = {label: job.sweep for label, job in zip(labels, jobs) if job.sweep}
    if sweeps:
        _draw_sweeps(sweeps, folder / "summary.png")
    elif claims:
        _draw_claims(claims, folder / "summary.png")

    lines = []
    for label, job in zip(labels, jobs):
        figures = sweep.headline(job.sweep) if job.sweep else {}
        detail = job.error or "  ".join(f"{name}={value:.4g}" for name, value in figures.items())
        lines.append(f"job {job.name:<3} {job.status:<10} {label}  {detail}".rstrip())
    for text, results in claims.items():
        values = ", ".join(f"{_measured(claim):.3g}" for claim in results.values())
        holding = sum(claim.holds for claim in results.values())
        lines.append(f"holds in {holding} of {len(results)}: {text} ({values})")
    done = sum(job.status == "done" for job in jobs)
    files = "summary.csv and summary.png" if claims else "summary.csv"
    return "\n".join([*lines, f"{done} of {len(jobs)} jobs are done. Wrote {files} in {folder}"])


def _measured(claim: Claim) -> float:
    return np.nan if claim.measured is None else claim.measured


def _write_table(jobs: list[Job], path: Path) -> None:
    rows = []
    for job in jobs:
        row: dict[str, object] = {"job": job.name, "status": job.status, "seconds": job.seconds}
        row |= {
            key.lstrip("+"): value for key, _, value in (o.partition("=") for o in job.overrides)
        }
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


def _draw_sweeps(sweeps: dict[str, Numbers], path: Path) -> None:
    with style.page(7.2, 5 + 0.1 * len(sweeps), path) as figure:
        axes = figure.subplots(2, 2, sharex=True).ravel()
        for index, (label, numbers) in enumerate(sweeps.items()):
            sweep.against_m(axes, numbers, 0, style.literal(label, most=60), index)
        sweep.label(axes)
        for ax in axes[2:]:
            ax.set_xlabel("shots m")
        style.legend_below(figure, axes[0], columns=2)


def _draw_claims(claims: dict[str, dict[str, Claim]], path: Path) -> None:
    shown = list(claims.items())[:MOST_PANELS]
    rows = -(-len(shown) // 2)
    tallest = max(len(results) for _, results in shown)
    with style.page(9, 0.4 + rows * (0.9 + 0.2 * tallest), path) as figure:
        for index, (text, results) in enumerate(shown):
            ax = figure.add_subplot(rows, 2, index + 1)
            for height, claim in enumerate(results.values()):
                colour, marker = (style.BLUE, "o") if claim.holds else (style.RED, "X")
                word = "holds" if claim.holds else "fails"
                ax.plot(_measured(claim), height, marker, color=colour, markersize=6, label=word)
            ax.set_yticks(range(len(results)), map(style.literal, results))
            ax.set(
                ylim=(len(results) - 0.5, -0.5), title=textwrap.fill(style.literal(text, 200), 55)
            )
        style.legend_below(figure, *figure.axes)
