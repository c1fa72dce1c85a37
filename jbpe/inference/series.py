"""Follow a sensor over time: a stream of shots, estimated a window at a time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jbpe.calibration.recalibration import recalibrate
from jbpe.calibration.table import Calibration
from jbpe.data import labels
from jbpe.data.counts import CalibrationData
from jbpe.data.labels import Label
from jbpe.data.readings import Readings
from jbpe.data.times import Times, as_times
from jbpe.errors import InputError, whole_number
from jbpe.inference.estimation import estimate, require_calibration
from jbpe.inference.known import ThetaPrior
from jbpe.inference.posterior import Posterior
from jbpe.inference.stamps import paced

MOST_PENDING = 100_000  # reference rows in a row, that wait for the next shot
Row = dict[str, Any]  # a shot, with whatever the other streams say of it


def referenced(
    calibration: Calibration,
    theta: ArrayLike,
    shots: Sequence[Any] | np.ndarray,
    settings: Sequence[Label] | None,
    *,
    times: Times,
    errors: ArrayLike | None,
    monitor: ArrayLike | None,
    exposure: ArrayLike | None,
) -> Calibration:
    """After the reference rows of a stream, one shot each."""
    if calibration.readout:
        beside: Row = {"times": times, "monitor": monitor, "exposure": exposure}
        rows = Readings(theta, shots, errors, settings, **beside)  # type: ignore[arg-type]
        return recalibrate(calibration, rows)
    outcomes, outcome = labels.factorise("outcomes", shots)
    named, setting = labels.factorise("settings", settings or [0] * len(outcome))
    counts = np.zeros((len(outcome), len(named), len(outcomes)), int)
    counts[np.arange(len(outcome)), setting, outcome] = 1
    if settings is None:
        return recalibrate(calibration, CalibrationData(theta, outcomes, counts[:, 0], times=times))
    return recalibrate(calibration, CalibrationData(theta, outcomes, counts, named, times=times))


def follow(
    calibration: Calibration,
    shots: Iterable[Any],
    window: int,
    *,
    prior: ThetaPrior = None,
    errors: Iterable[ArrayLike] | float | None = None,
    times: Iterable[Any] | None = None,
    theta: Iterable[Any] | None = None,
    monitor: Iterable[float] | None = None,
    exposure: Iterable[float] | float | None = None,
    given: Mapping[str, Iterable[float] | float] | None = None,
    skip_missing: bool = False,
) -> Iterator[Posterior]:
    """A posterior each time `window` more shots have come, in constant memory.

    Args:
        calibration: of the sensor.
        shots: each an outcome or a reading; with several settings, a pair (shot, setting).
        window: shots for each posterior. A last, short window gives none.
        prior: as in `estimate`.
        errors: of the readings, if the scan had them: one for all, or a stream of one for each.
        times: a stream of one for each shot, on the scan's clock.
        theta: a stream that holds None or NaN, except for reference shots, whose θ is known.
            Those recalibrate the sensor, and are in no window.
        monitor: a stream of one for each reading, if the scan had one.
        exposure: likewise, or one for all.
        given: known parameters by name: a number, or a stream of one for each shot.
        skip_missing: as in `estimate`.

    >>> import jbpe, numpy as np
    >>> theta = np.linspace(0, 1, 101)
    >>> coin = jbpe.from_likelihood(theta, "h t".split(), np.c_[theta, 1 - theta])
    >>> [float(posterior.map) for posterior in follow(coin, "htttthhhh", 4)]
    [0.25, 0.75]
    """
    require_calibration(calibration)
    size, start = whole_number("window", window), calibration
    beside: Row = {"errors": errors, "times": times, "theta": theta, "monitor": monitor}
    beside["exposure"] = exposure
    beside |= {f"given {name}": values for name, values in (given or {}).items()}

    def columns(rows: list[Row]) -> Row:
        by_name: Row = {key: [row[key] for row in rows] for key in rows[0]}
        places = np.array(by_name.pop("place"))
        by_name["times"] = paced(start, places) if times is None else as_times(by_name["times"])
        by_name |= {key: None for key in ("errors", "monitor", "exposure") if beside[key] is None}
        if len(start.settings or ()) > 1:
            by_name["shot"], by_name["settings"] = map(list, zip(*by_name["shot"]))
        known = {name: by_name.pop(f"given {name}") for name in given or ()}
        return {"settings": None, "given": known} | by_name

    def posteriors(current: Calibration) -> Iterator[Posterior]:
        waiting: list[Row] = []
        references: list[Row] = []
        for row in _rows(shots, beside):
            known = row["theta"] is not None and not np.isnan(np.array(row["theta"], float)).all()
            (references if known else waiting).append(row)
            if references and (not known or len(references) == MOST_PENDING):
                arguments, references = columns(references), []
                del arguments["given"]
                current = referenced(
                    current, arguments.pop("theta"), arguments.pop("shot"), **arguments
                )
            if len(waiting) == size:
                arguments, waiting = columns(waiting), []
                del arguments["theta"]
                arguments["skip_missing"] = skip_missing
                yield estimate(current, outcomes=arguments.pop("shot"), prior=prior, **arguments)

    return posteriors(calibration)


def _rows(shots: Iterable[Any], beside: dict[str, Any]) -> Iterator[Row]:
    streams = {key: iter(x) if np.iterable(x) else repeat(x) for key, x in beside.items()}
    for place, shot in enumerate(shots):
        row = {"shot": shot, "place": place}
        for key, stream in streams.items():
            if (value := next(stream, stream)) is stream:
                raise InputError(f"{key} ran out before the shots did; give one for each")
            row[key] = value
        yield row
