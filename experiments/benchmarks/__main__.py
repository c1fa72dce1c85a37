"""`make bench`, or `make bench ROWS="prior posterior"` for some rows. It prints Markdown."""

import os
import platform
import sys
from importlib.util import find_spec

from . import (
    drift,
    inference,
    learning,
    model,
    processes,
    readings,
    release,
    scaling,
    vector,
    verdicts,
)
from .timing import Row, Timing

GROUPS = {  # and the peer that each needs
    "training": (learning.training_rows, "keras"),
    "ensemble": (learning.ensemble_rows, "keras"),
    "posterior": (inference.posterior_rows, None),
    "prior": (inference.prior_rows, None),
    "probabilities": (inference.probability_rows, "qutip"),
    "smooth": (learning.smooth_rows, "sbi"),
    "readings": (readings.sbi_rows, "sbi"),
    "growth": (readings.growth_rows, None),
    "refit": (model.refit_rows, None),
    "release": (release.release_rows, None),
    "map": (model.map_rows, None),
    "drift": (drift.drift_rows, None),
    "vector": (vector.vector_rows, "sklearn"),
    "regions": (inference.region_rows, None),
    "verdicts": (verdicts.verdict_rows, None),
    "feedback": (inference.feedback_rows, None),
    "estimate": (processes.estimate_rows, None),
    "scaling": (scaling.sweep_rows, None),
    "reading": (scaling.reading_rows, None),
    "figures": (processes.figure_rows, "keras"),
}


def _duration(seconds: float) -> str:
    for unit, size in (("min", 60), ("s", 1), ("ms", 1e-3)):
        if seconds >= (2 * size if unit == "min" else size):
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def _describe(timing: Timing) -> str:
    parts = [f"compile {timing.compiling:.1f} s"] if timing.compiling >= 0.05 else []
    parts += [f"{timing.megabytes:.0f} MB"] if timing.megabytes else []
    parts += [timing.note] if timing.note else []
    return _duration(timing.seconds) + (f" ({', '.join(parts)})" if parts else "")


def format_row(row: Row) -> str:
    cells = [row.work, _describe(row.ours), "", "", ""]
    if row.theirs:
        speed = row.theirs.seconds / row.ours.seconds
        factor, word = (speed, "faster") if speed >= 1 else (1 / speed, "slower")
        ratio = f"{factor:.0f}x" if factor >= 100 else f"{factor:.3g}x"
        cells[2:4] = f"{row.beside}: {_describe(row.theirs)}", f"{ratio} {word}"
        if row.at_least:
            cells[4] = f"{row.at_least:g}x: {'met' if speed >= row.at_least else '**missed**'}"
        if row.at_most:
            cells[4] = (
                f"within {row.at_most:g}x: {'met' if speed * row.at_most >= 1 else '**missed**'}"
            )
    return "| " + " | ".join(cells) + " |"


def main(names: list[str]) -> None:
    if unknown := set(names) - GROUPS.keys():
        sys.exit(f"unknown row {min(unknown)!r}; choose from {', '.join(GROUPS)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| work | jbpe | beside | ratio | target |\n|---|---|---|---|---|")
    for name in names or GROUPS:
        rows, peer = GROUPS[name]
        if peer and not find_spec(peer):
            print(f"| {name} | not run: it needs {peer}, from the bench extra | | | |")
            continue
        for row in rows():
            print(format_row(row), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
