"""Follow a sensor over time: a stream of shots, estimated a window at a time."""

from collections.abc import Iterable, Iterator
from itertools import islice, repeat
from typing import Any

from numpy.typing import ArrayLike

from jbpe.calibration.table import Calibration
from jbpe.errors import InputError, whole_number
from jbpe.inference.batching import Prior
from jbpe.inference.estimation import estimate, require_calibration
from jbpe.inference.posterior import Posterior


def follow(
    calibration: Calibration,
    shots: Iterable[Any],
    window: int,
    *,
    prior: Prior = None,
    errors: Iterable[ArrayLike] | float | None = None,
) -> Iterator[Posterior]:
    """A posterior each time `window` more shots have come, in constant memory.

    Args:
        calibration: of the sensor.
        shots: each an outcome or a reading; with several settings, a pair (shot, setting).
        window: shots for each posterior. A last, short window gives none.
        prior: as in `estimate`.
        errors: of the readings, if the scan had them: one for all, or a stream of one for each.

    >>> import jbpe, numpy as np
    >>> theta = np.linspace(0, 1, 101)
    >>> coin = jbpe.from_likelihood(theta, "h t".split(), np.c_[theta, 1 - theta])
    >>> [float(posterior.map) for posterior in follow(coin, "htttthhhh", 4)]
    [0.25, 0.75]
    """
    require_calibration(calibration)
    size, stream = whole_number("window", window), iter(shots)
    stated = iter(errors) if isinstance(errors, Iterable) else repeat(errors)

    def posteriors() -> Iterator[Posterior]:
        while len(taken := list(islice(stream, size))) == size:
            settings = None
            if len(calibration.settings or ()) > 1:
                taken, settings = map(list, zip(*taken))
            own: Any = None if errors is None else list(islice(stated, size))
            if own is not None and len(own) < size:
                raise InputError("errors ran out before the shots did; give one for each")
            yield estimate(calibration, outcomes=taken, errors=own, settings=settings, prior=prior)

    return posteriors()
