"""The smooth method's choices. docs/smooth.md says what each one buys."""

from dataclasses import dataclass

from jbpe.errors import InputError

NAMES = ("drift", "bad_points", "detector", "letters")  # that a caller may pass


@dataclass(frozen=True)
class Options:
    """Each lets the fit consider one mechanism; the scan then decides whether it is used."""

    drift: bool = True  # slow noise: a drift, batches and hysteresis
    bad_points: bool = True  # points that disagree with their neighbours are left out
    detector: bool = True  # readings that clip, or are rounded
    letters: bool = True  # strings that seldom repeat are learned letter by letter

    may_warp: bool = True  # internal: the driver refits without warps along the response

    def __post_init__(self) -> None:
        for name in NAMES:
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} must be True or False; got {value!r}")
