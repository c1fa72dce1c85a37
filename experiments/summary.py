"""One picture of a multirun. Jobs that differ only in their seed share a line and a band."""

import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jbpe.errors import InputError, listing
from jbpe.plots import style

from .claims import Claim
from .drawing import BOUNDS, Numbers, bound, page
from .figures import sweep

MOST_PANELS = 24
VERDICTS: dict[bool | None, dict[str, Any]] = {
    True: {"label": "holds", "color": style.BLUE, "marker": "o"},
    False: {"label": "fails", "color": style.RED, "marker": "X"},
    None: {"label": "not judged", "color": "0.4", "marker": "."},
}

Points = list[tuple[float, float]]  # (x, y); an x comes once for each seed


class Job(NamedTuple):
    name: str
    overrides: list[str]
    status: str  # done, failed, unfinished, never started or stale
    error: str = ""
    seconds: float | None = None
    claims: tuple[Claim, ...] = ()
    sweep: Numbers | None = None

    @property
    def values(self) -> dict[str, str]:
        return {
            word.lstrip("+").partition("=")[0]: word.partition("=")[2] for word in self.overrides
        }

    @property
    def is_quick(self) -> bool:
        return any(claim.holds is None for claim in self.claims)


class Scale(NamedTuple):
    """The values of a swept key, and the place of each on an axis."""

    key: str
    places: dict[str, float]

    @classmethod
    def of(cls, jobs: list[Job], key: str) -> "Scale":
        if not all(key in job.values for job in jobs):
            keys = listing(_varying(jobs)) or "no key"
            raise InputError(f"--against {key}: that was not swept; these jobs differ in {keys}")
        words = list(dict.fromkeys(job.values[key] for job in jobs))
        try:
            return cls(key, {word: float(word) for word in words})
        except ValueError:
            return cls(key, {word: float(place) for place, word in enumerate(words)})

    def place(self, job: Job) -> float:
        return self.places[job.values[self.key]]

    def label(self, ax: Axes) -> None:
        x = np.array([*self.places.values()])
        ax.set_xscale("log" if x.min() > 0 and x.max() >= 4 * x.min() else "linear")
        ax.set_xticks(x, map(style.literal, self.places))
        ax.set_xticks([], minor=True)
        ax.set_xlabel("particles N" if self.key == "sensor.particles" else style.literal(self.key))


def measured(claim: Claim) -> float:
    return np.nan if claim.measured is None else claim.measured


def _varying(jobs: list[Job]) -> list[str]:
    keys = dict.fromkeys(key for job in jobs for key in job.values)
    return [key for key in keys if len({job.values.get(key) for job in jobs}) > 1]


def _groups(jobs: list[Job], against: str | None) -> dict[str, list[Job]]:
    keys = [key for key in _varying(jobs) if key not in ("seed", against)]
    groups: dict[str, list[Job]] = {}
    for job in jobs:
        label = " ".join(f"{key}={job.values[key]}" for key in keys if key in job.values)
        groups.setdefault(label or "learned", []).append(job)
    return groups


def draw(jobs: list[Job], against: str | None, paths: list[Path]) -> None:
    jobs = [job for job in jobs if job.sweep] or jobs
    scale = None if against is None else Scale.of(jobs, against)
    shared = [word for word in jobs[0].overrides if all(word in job.overrides for job in jobs)]
    first = (jobs[0].sweep or {}).get("caption")
    seeds = len({job.values.get("seed") for job in jobs})
    caption = (
        f"{len(jobs)} simulated jobs: {' '.join(shared) or 'the defaults'}. "
        + f"The first job: {first} " * bool(first)
        + f"Bands are the range over {seeds} seeds, and lines their mean." * (seeds > 1)
    )
    title = {"caption": caption, "scale": "quick" if any(j.is_quick for j in jobs) else "paper"}
    (_draw_sweeps if jobs[0].sweep else _draw_claims)(_groups(jobs, against), scale, title, paths)


def _by_x(points: Points, reduce: Callable[[np.ndarray], float]) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.transpose(points)
    return np.unique(x), np.array([reduce(y[x == each]) for each in np.unique(x)])


def _band(ax: Axes, points: Points, marks: dict[str, Any]) -> None:
    (x, low), (_, high) = _by_x(points, np.min), _by_x(points, np.max)
    ax.fill_between(x, low, high, color=marks["color"], alpha=0.25, linewidth=0)
    ax.plot(*_by_x(points, np.mean), **marks)


def _marks(label: str, index: int) -> dict[str, Any]:
    """Colours and markers pair up anew in each round, so that 36 groups all differ."""
    turn, colour = divmod(index, len(style.COLOURS))
    marker = style.MARKERS[(colour + turn) % len(style.MARKERS)]
    return {"label": style.literal(label, 90), "color": style.COLOURS[colour], "marker": marker}


def _curves(
    jobs: list[Job], scale: Scale | None, read: Callable[[Numbers], dict[str, np.ndarray]]
) -> dict[str, Points]:
    """What `read` gives at each m; or at the fixed m, against the swept key."""
    curves: dict[str, Points] = {}
    for job in jobs:
        numbers = job.sweep or {}
        for name, y in read(numbers).items():
            points = [(scale.place(job), y[numbers["fixed"]])] if scale else zip(numbers["m"], y)
            curves.setdefault(name, []).extend(points)
    return curves


def _draw_sweeps(
    groups: dict[str, list[Job]], scale: Scale | None, title: Numbers, paths: list[Path]
) -> None:
    lengths = {sweep.headline(job.sweep or {})["m"] for jobs in groups.values() for job in jobs}
    where = f"at m = {listing(sorted(lengths))}" if scale else "against m"
    title = title | {"caption": f"Means over θ, {where}. {title['caption']}"}
    with page(title, 7.2, 5.2 + 0.15 * len(groups), paths) as figure:
        axes = figure.subplots(2, 2, sharex=True).ravel()
        for index, (label, jobs) in enumerate(groups.items()):
            for ax, points in zip(axes, _curves(jobs, scale, sweep.against_m).values()):
                _band(ax, points, _marks(label, index))
        bounds = [_curves(jobs, scale, sweep.bounds) for jobs in groups.values()]
        _draw_bounds(axes[1], bounds, always=list(BOUNDS) if scale else ["Cramér-Rao bound"])
        sweep.label(axes)
        for ax in axes[2:]:
            scale.label(ax) if scale else ax.set(xscale="log", xlabel="shots m")
        style.letter(axes)
        style.legend_below(figure, *axes, columns=1 if max(map(len, groups)) > 45 else 2)


def _draw_bounds(ax: Axes, of_groups: list[dict[str, Points]], always: list[str]) -> None:
    """A bound that all groups share is black. Others would crowd the panel, so only those of
    `always` are drawn, in their group's colour."""
    for name in dict.fromkeys(name for bounds in of_groups for name in bounds):
        lines = {i: np.array(_by_x(b[name], np.mean)) for i, b in enumerate(of_groups) if name in b}
        first = next(iter(lines.values()))
        if all(x.shape == first.shape and np.allclose(x, first, atol=0) for x in lines.values()):
            ax.plot(*first, **bound(name))
        elif name in always:
            ax.plot([], [], **bound(name))
            for index, line in lines.items():
                own: dict[str, Any] = {"label": None, "color": _marks("", index)["color"]}
                ax.plot(*line, **bound(name) | own)


def _draw_claims(
    groups: dict[str, list[Job]], scale: Scale | None, title: Numbers, paths: list[Path]
) -> None:
    found: dict[str, dict[str, list[tuple[Job, Claim]]]] = {}
    for label, jobs in groups.items():
        for job in jobs:
            for claim in job.claims:
                found.setdefault(claim.claim, {}).setdefault(label, []).append((job, claim))
    shown = list(found.items())[:MOST_PANELS]
    rows, height = -(-len(shown) // 2), 2 if scale else 0.9 + 0.2 * len(groups)
    with page(title, 9, 0.4 + rows * height, paths) as figure:
        for place, (text, by_group) in enumerate(shown, 1):
            ax = figure.add_subplot(
                rows, 2, place, title=textwrap.fill(style.literal(text, 200), 55)
            )
            if scale is None:
                _draw_verdicts(
                    ax, {label: [c for _, c in each] for label, each in by_group.items()}
                )
                continue
            for label, results in by_group.items():
                points = [(scale.place(job), measured(claim)) for job, claim in results]
                _band(ax, points, _marks(label, list(groups).index(label)))
            scale.label(ax)
        style.legend_below(figure, *figure.axes, columns=3)


def _draw_verdicts(ax: Axes, by_group: dict[str, list[Claim]]) -> None:
    for row, claims in enumerate(by_group.values()):
        values = [measured(claim) for claim in claims]
        if len(claims) > 1:
            ax.hlines(row, min(values), max(values), "0.85", linewidth=8, label="range over seeds")
        for value, claim in zip(values, claims):
            ax.plot(value, row, linestyle="", markersize=6, **VERDICTS[claim.holds])
    ax.set_yticks(range(len(by_group)), map(style.literal, by_group))
    ax.set_ylim(len(by_group) - 0.5, -0.5)
