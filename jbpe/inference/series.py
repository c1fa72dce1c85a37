"""Follow a sensor over time: a stream of shots, estimated a window at a time."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from jbpe.calibration.table import Calibration
from jbpe.errors import whole_number
from jbpe.inference.batching import Prior
from jbpe.inference.estimation import estimate, require_calibration
from jbpe.inference.posterior import Posterior


def follow(
    calibration: Calibration, shots: Iterable[Any], window: int, *, prior: Prior = None
) -> Iterator[Posterior]:
    """A posterior each time `window` more shots have come, in constant memory.

    A shot is an outcome or a reading; with several settings, a pair (shot, setting). A last,
    short window gives no posterior.

    >>> import jbpe, numpy as np
    >>> theta = np.linspace(0, 1, 101)
    >>> coin = jbpe.from_likelihood(theta, "h t".split(), np.c_[theta, 1 - theta])
    >>> [float(posterior.map) for posterior in follow(coin, "htttthhhh", 4)]
    [0.25, 0.75]
    """
    require_calibration(calibration)
    size, stream = whole_number("window", window), iter(shots)

    def posteriors() -> Iterator[Posterior]:
        while len(taken := list(islice(stream, size))) == size:
            settings = None
            if len(calibration.settings or ()) > 1:
                taken, settings = map(list, zip(*taken))
            yield estimate(calibration, outcomes=taken, settings=settings, prior=prior)

    return posteriors()
