"""What labs call their columns. Names match as whole words, and never decide a role alone."""

import re
from collections.abc import Sequence

from jbpe.data.names import plain_name, words


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


COUNTERS = _set(
    "index idx id row line shot rep repeat repetition trial point pt no nr sweep scan cycle pass "
    "iteration step frame run average acquisition acq unnamed"
)
CLOCKS = _set(
    "time timestamp date datetime clock elapsed epoch unix utc stamp seconds minutes hours"
)
SENSORS = _set("qubit qubits channel sensor device detector pixel site ion")
ERRORS = _set("err error errors std stdev stddev stderr sd se sem sigma unc uncertainty deviation")
BESIDE_ERRORS = _set("of the in standard dev bar mean")
PARAMETERS = _set(
    "theta field b h frequency freq f detuning delay tau angle phase phi temperature temp position "
    "wavelength pressure concentration conc load force distance duration bias setpoint set x flux"
)
READINGS = _set(
    "signal reading readout response output intensity count counts photons fluorescence pl state "
    "population contrast absorbance transmission resistance y i q measured "
    "shift rise"
)
PARAMETER_UNITS = re.compile(r"[pnuµμmkMG]?(Hz|T|Oe|G|K|s|m|rad|Pa|bar|N)|deg|°C?")
QUADRATURES = ({"i", "q"}, {"x", "y"}, {"re", "im"}, {"real", "imag"})
OUTCOME = re.compile(
    r"[-+\d. ]+|\w|[01ge]+|[gr]+|up|down|dark|bright|ground|excited|left|right|plus|minus|low|high"
    r"|heads|tails|on|off|\|.*[>⟩]"
)


def names_counter(header: str) -> bool:
    """Such as "Point #", "shot number" or pandas' nameless index."""
    name_words = {word for word in words(header) if not word.isdecimal()}
    is_nameless = not re.search(r"\w", header)
    return is_nameless or (
        bool(name_words & COUNTERS) and name_words <= COUNTERS | {"number", "num"}
    )


def names_clock(header: str, unit: str) -> bool:
    name_words = set(words(header))
    is_t = name_words == {"t"} and unit.endswith(("s", "min", "h"))  # and not a temperature
    return bool(name_words and name_words <= CLOCKS) or header == "t" or is_t


def names_sensors(header: str) -> bool:
    name_words = set(words(header))
    return bool(name_words & SENSORS) and name_words <= SENSORS | {
        "id",
        "name",
        "index",
        "no",
        "number",
    }


def leaning(header: str, unit: str) -> int:
    name_words = set(words(header))
    is_parameter = bool(name_words & PARAMETERS or PARAMETER_UNITS.fullmatch(unit))
    return -1 if name_words & READINGS else int(is_parameter)


def beside_error_word(header: str) -> set[str] | None:
    """The other words of an error's name; None if it is no such name."""
    name_words = set(words(header))
    if re.fullmatch("d[uviy]", plain_name(header)):
        return set()
    return name_words - ERRORS - BESIDE_ERRORS if name_words & ERRORS else None


def _differing(headers: Sequence[str]) -> list[str]:
    """Each name without the words that all share."""
    each = [words(header) for header in headers]
    shared = set.intersection(*map(set, each))
    return [" ".join(word for word in name_words if word not in shared) for name_words in each]


def are_quadratures(headers: Sequence[str]) -> bool:
    return len(headers) == 2 and set(_differing(headers)) in QUADRATURES


def are_outcomes(headers: Sequence[str]) -> bool:
    """Such as g and e, 00 to 11, port1 and port2, or counts_up and counts_down."""
    if all(OUTCOME.fullmatch(plain_name(header)) for header in headers):
        return len(headers) > 1
    return len(headers) > 1 and all(map(OUTCOME.fullmatch, _differing(headers)))
