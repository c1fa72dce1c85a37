"""The smooth method's choices. docs/smooth.md says what each one buys."""

from dataclasses import dataclass, fields

from jbpe.errors import InputError


@dataclass(frozen=True)
class Options:
    """Each lets the fit consider one mechanism; the scan then decides whether it is used."""

    polynomials: bool = True  # the plain fit, in θ and the reading or in their logarithms
    soft_link: bool = True  # links sharper than the logistic function
    link_averaging: bool = True  # every plausible link, not the best alone
    prior_averaging: bool = True  # every plausible smoothness, not the best alone
    point_warps: bool = True  # more detail where the scan is dense
    response_warps: bool = True  # more detail where the response bends
    kinks: bool = True  # a corner or a cusp, on a curve that is otherwise smooth
    pieces: bool = True  # polynomial pieces with their own noise, where one curve would ring
    grouping: bool = True  # one curve for outcomes whose responses are proportional
    latent_curves: bool = True  # a few curves that all outcomes follow
    scatter: bool = True  # noise from point to point, beyond shot noise
    fast_fringes: bool = True  # a second search, for fringes that passed for scatter
    bad_points: bool = True  # points that disagree with their neighbours are left out
    letters: bool = True  # strings that seldom repeat are learned letter by letter
    dictionaries: bool = True  # features from shares, products and pooled parts
    heavy_tails: bool = True  # Student noise, not Gaussian
    varying_noise: bool = True  # noise whose size follows θ
    correlations: bool = True  # noise whose correlations follow θ
    along_curve: bool = True  # noise that lies along the curve, as a jitter of θ does
    cells: bool = True  # readings counted in cells, for noise of any shape
    poisson: bool = True  # whole numbers as counts of photons
    quasi_likelihood: bool = True  # for noise that is tied to the mean
    free_fallback: bool = True  # the free fit may replace a wrong formula
    detector: bool = True  # readings that clip, or are rounded
    drift: bool = True  # slow noise: a drift, batches and hysteresis
    # These have no effect. Programs may still pass them.
    straight: bool = True
    alias_guard: bool = True
    network_features: bool = True

    def __post_init__(self) -> None:
        for name in NAMES:
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} must be True or False; got {value!r}")


NAMES = tuple(field.name for field in fields(Options))
