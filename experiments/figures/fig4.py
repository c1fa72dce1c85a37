"""Fig. 4: posterior variance and bias against m, for three states and three training sizes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jbpe.errors import InputError
from jbpe.physics import cramer_rao_bound, fisher_information, standard_quantum_limit
from jbpe.plots import style

from .. import Config
from ..claims import Claim, at_most, within
from ..drawing import Numbers, bound, guide, page, series
from ..study import Study, exact, true_theta

JUDGED_M = 100  # asymptotic already, and well below the largest training size


@dataclass
class State:
    title: str
    sensor: Config
    hidden: list[int]
    epochs: list[int]
    batch_sizes: list[int]


@dataclass
class Settings:
    points: int
    training_sizes: list[int]
    theta_over_pi: float
    m: list[int]
    sequences: int
    states: dict[str, State]


def compute(settings: Settings, study: Study) -> Numbers:
    states = settings.states.values()
    sizes = settings.training_sizes
    m = sorted(settings.m)
    sensors = [study.plain_sensor(state.sensor) for state in states]
    truths = [true_theta(sensor, settings.theta_over_pi) for sensor in sensors]
    if sizes != sorted(sizes) or any(
        {len(s.epochs), len(s.batch_sizes)} != {len(sizes)} for s in states
    ):
        raise InputError("figure.training_sizes must rise, each with its epochs and batch size")
    rows = []
    for state, sensor, truth in zip(states, sensors, truths):
        calibrations = [
            study.learn(
                study.scan(sensor, settings.points, shots, state.title),
                {"hidden": state.hidden, "epochs": epochs, "batch_size": batch_size},
            )
            for shots, epochs, batch_size in zip(sizes, state.epochs, state.batch_sizes)
        ]
        calibrations.append(exact(sensor, settings.points))
        statistics = ["bias", "variance", "mse"]
        found = study.sweep(sensor, calibrations, [truth], m, settings.sequences, statistics)
        rows.append(
            {
                # (2, training sizes + 1, m): value and error; the last is the exact likelihood's
                **{name: values[:, :, 0] for name, values in found.items()},
                "crb": cramer_rao_bound(fisher_information(sensor.likelihood, truth), np.array(m)),
                "sql": standard_quantum_limit(
                    study.particles(sensor, state.sensor) or 1, np.array(m)
                ),
                "states": state.title,
            }
        )
    caption = (
        f"The {study.learner()} at θ = {settings.theta_over_pi:g}π, trained at {settings.points:,} "
        f"values of θ. Each point is a mean over {settings.sequences:,} runs of m shots. From the "
        f"top: {'; '.join(study.describe(state.sensor) for state in states)}."
    )
    by_state = {key: [row[key] for row in rows] for key in rows[0]}
    return {"caption": caption, "m": m, "training_sizes": sizes} | by_state


def claims(numbers: Numbers) -> list[Claim]:
    m, found = numbers["m"], []
    judged = sorted({int(abs(m - JUDGED_M).argmin()), len(m) - 1})
    for row, state in enumerate(numbers["states"]):
        variance, bias = numbers["variance"][row, 0, -2], numbers["bias"][row, 0, -2]
        crb = numbers["crb"][row]
        sql = numbers["sql"][row]
        mse = numbers["mse"][row, 0, :-1, -1]
        entangled = crb[0] < 0.99 * sql[0]
        for i in judged:
            start, limit = f"{state}, most training, m={m[i]}", "CRB" if entangled else "SQL"
            ratio = variance[i] / crb[i]
            offset = abs(bias[i]) / np.sqrt(crb[i])
            found.append(within(f"{start}: variance / {limit}", ratio, 0.75, 1.25))
            found.append(at_most(f"{start}: |bias| / CRB width", offset, 0.5))
        if entangled:
            worst = (variance / sql)[judged[0] :].max()
            found.append(
                at_most(f"{state} beats the SQL from m={m[judged[0]]}: variance / SQL", worst, 1)
            )
        if len(mse) > 1:
            statement = f"{state}, m={m[-1]}: MSE after / before each rise in training size"
            found.append(at_most(statement, (mse[1:] / mse[:-1]).max(), 1))
    return found


def draw(numbers: Numbers, paths: list[Path]) -> None:
    m, states = numbers["m"], numbers["states"]
    names = [*(f"{size} shots at each θ" for size in numbers["training_sizes"]), "exact"]
    with page(numbers, 7.2, 0.9 + 2.1 * len(states), paths) as figure:
        axes = figure.subplots(len(states), 2, sharex=True, squeeze=False)
        for row, (left, right) in enumerate(axes):
            for index, name in enumerate(names):
                series(left, m, numbers["variance"][row, :, index], name, index)
                series(right, m, numbers["bias"][row, :, index] / np.pi, name, index)
            left.plot(m, numbers["sql"][row], **bound("SQL"))
            left.plot(m, numbers["crb"][row], **bound("Cramér-Rao bound"))
            left.set(xscale="log", yscale="log", ylabel="⟨Δ²θ⟩ (rad²)", title=str(states[row]))
            right.axhline(0, **guide("no bias"))
            right.set(ylabel="⟨MAP − θ⟩ / π", title=str(states[row]))
        for ax in axes[-1]:
            ax.set_xlabel("shots m")
        style.letter(axes)
        style.legend_below(figure, *figure.axes, columns=4)
