"""Choose the loadings that drift, fit the curves without them, and keep the last state."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from jbpe.calibration.drift import screening, spectra
from jbpe.calibration.drift.history import (
    History,
    Linearised,
    growing_bins,
    linearise,
    observe,
    padded,
)
from jbpe.calibration.drift.loadings import Offer, mixed, orthonormal
from jbpe.calibration.drift.references import advanced
from jbpe.calibration.drift.spectra import Evidence, Particles, SpectrumPrior
from jbpe.calibration.observation import ObservationMoments
from jbpe.core.arrays import VALUES_AT_ONCE
from jbpe.data.times import ROWS
from jbpe.grid import Frame
from jbpe.model import kalman
from jbpe.model.drift import RELAXING, SHAPES, TIMED, Drift, Loadings, StateBasis

MOST_LOADINGS = 4
KEPT_SPECTRA = 32
FIRST_SUSPICION = 0.7  # of a screen's score: a faint walk that is missed costs most of the coverage
LEAST_GAIN = 2.0  # nats, by which drift must beat white noise
SETTLING_MOVES = 4  # after the curves have changed
SLOWEST, WALK = 30, 1000  # correlation times, in durations of the scan
FEWEST_ROWS, FEWEST_SHAPES = 16, 3
LEAK = 4.0  # times the drift's variance over the scan: the most that one shape can have taken
SMOOTHED_BINS = (2**10, 2**12, 2**15)  # a few sizes, so that a new scan seldom compiles


def basis_for(times: Float[np.ndarray, " N"], frame: Frame) -> StateBasis:
    duration = float(np.ptp(times))
    steps = np.diff(times)
    fastest = max(np.median(steps[steps > 0]) / 2, duration * 1e-9)
    correlation_times = np.r_[
        np.geomspace(fastest, SLOWEST * duration, RELAXING - 1), WALK * duration
    ]
    orders = sorted(
        product(range(SHAPES if len(frame.low) < 3 else 3), repeat=len(frame.low)), key=sum
    )[:SHAPES]
    return StateBasis(
        correlation_times, float(times[0] + duration / 2), duration, *frame, np.array(orders)
    )


@dataclass
class DriftSearch:
    """The loadings found so far, each with its spectra and its displacement at every row."""

    history: History
    moments: ObservationMoments
    offer: Offer
    prior: SpectrumPrior
    clock: str
    rng: np.random.Generator
    picks: list[int] = field(default_factory=list)  # among the loadings on offer
    particles: list[Particles] = field(default_factory=list)
    evidence: list[Evidence] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.mixes = np.zeros((0, len(self.offer.names)))
        self.displacement = self.wandering = np.zeros((len(self.history.times), 0))

    @property
    def loadings(self) -> Loadings:
        return mixed(self.offer.loadings, self.mixes)

    @cached_property
    def at_rest(self) -> Linearised:
        """The rows, along all the loadings on offer."""
        still = np.zeros((len(self.history.times), len(self.offer.names)))
        return linearise(self.moments, self.offer.loadings, self.history, still)

    def _with(
        self, more: Float[np.ndarray, "more C"], rows: slice | np.ndarray = slice(None)
    ) -> Linearised:
        """Further loadings, at rest, after those that are found."""
        loadings = mixed(self.offer.loadings, np.r_[self.mixes, more])
        displacement = np.pad(self.displacement[rows], ((0, 0), (0, len(more))))
        return linearise(self.moments, loadings, self.history.select(rows), displacement)

    def _candidates(self, chosen_count: int) -> Float[np.ndarray, "C C"]:
        rows = screening.bursts(len(self.history.times))
        size = len(self.offer.names)
        gram = self._with(np.eye(size), rows).information.mean(axis=0)[-size:, -size:]
        return orthonormal(gram, self.mixes[:chosen_count])

    def _alone(
        self, mixes: Float[np.ndarray, "more C"], instead_of: int | None
    ) -> Iterator[Linearised]:
        """What the rows say of each further loading, which may take the place of a found one."""
        chosen_count = len(self.picks)
        at_once = max(1, int(np.sqrt(VALUES_AT_ONCE / len(self.displacement))) - chosen_count)
        held = self.displacement * (np.arange(chosen_count) != instead_of)
        for first in range(0, len(mixes), at_once):
            some = mixes[first : first + at_once]
            rows = self._with(some)
            displacement = np.pad(held, ((0, 0), (0, len(some))))
            yield from (
                rows.of_loading(chosen_count + index, displacement) for index in range(len(some))
            )

    def _evidence(self, rows: Linearised) -> Callable[[Particles], Evidence]:
        """Over that of a steady sensor."""
        starts = growing_bins(len(rows.score))
        binned = observe(self.prior.basis, self.history, rows, starts, self.history.times[0])
        of = spectra.evidence(self.prior, binned, self.moments.known_noise)

        def relative(particles: Particles) -> Evidence:
            evidence = of(particles)
            return evidence._replace(log=evidence.log - steady)

        steady = of(self.prior.steady()).log.max()
        return relative

    def suspect(self) -> int | None:
        """The loading on offer along which the residuals are most correlated, if that is clear."""
        rows = screening.bursts(len(self.history.times))
        chosen_count = len(self.picks)
        history = self.history.select(rows)
        seen = self._with(self._candidates(chosen_count), rows)
        held = np.einsum(
            "nab,nb->na", seen.information[:, chosen_count:, :chosen_count], self.displacement[rows]
        )
        seen = Linearised(
            seen.score[:, chosen_count:] - held,
            seen.information[:, chosen_count:, chosen_count:],
            seen.squares,
        )
        trusted = not self.prior.one_sweep and (
            self.clock != ROWS or screening.is_scrambled(self.prior.basis, history)
        )
        scores = screening.correlation_scores(history, seen, trust_curves=trusted)
        least = 1.0 if chosen_count or self.prior.one_sweep else FIRST_SUSPICION
        return int(scores.argmax()) if scores.max() > least else None

    def add(self, suspect: int) -> bool:
        """Take the suspect or a better loading, unless white noise explains the rows as well."""
        mix = self._candidates(len(self.picks))[suspect]
        of = self._evidence(next(self._alone(mix[None], None)))
        particles = spectra.sample(lambda each: of(each).log, self.rng)
        if np.median((evidence := of(particles)).log) < LEAST_GAIN:
            return False
        self.picks.append(suspect)
        self.particles.append(particles)
        self.evidence.append(evidence)
        self.mixes = np.r_[self.mixes, mix[None]]
        self.displacement, self.wandering = (
            np.pad(x, ((0, 0), (0, 1))) for x in (self.displacement, self.wandering)
        )
        self.settle(len(self.picks) - 1, choose=True)
        return True

    def settle(self, loading: int, *, choose: bool) -> None:
        """Bring one loading up to date with the curves and the others. Only the last may choose."""
        candidates, particles = self._candidates(loading), self.particles[loading]
        rivals = (
            np.flatnonzero(candidates.any(axis=1)).tolist() if choose else [self.picks[loading]]
        )
        merit = -np.inf
        for rival, rival_rows in zip(rivals, self._alone(candidates[rivals], loading)):
            function = self._evidence(rival_rows)
            log = function(particles).log
            if (total := logsumexp(log)) > merit or rival == rivals[0]:
                merit, best = total, (rival, rival_rows, function, log)
        self.picks[loading], rows, of, log = best
        kept = spectra.resample(softmax(log / max(np.std(log[np.isfinite(log)]), 1) / 2))
        self.particles[loading] = spectra.move(
            lambda each: of(each).log, particles[kept], log[kept], 1.0, SETTLING_MOVES, self.rng
        )[0]
        self.evidence[loading], self.mixes[loading] = (
            of(self.particles[loading]),
            candidates[self.picks[loading]],
        )
        self._smooth(loading, rows)

    def _smooth(self, loading: int, rows: Linearised) -> None:
        """Each row's displacement as the other rows predict it, which leaves the row its noise."""
        history = self.history
        basis = self.prior.basis
        count = len(rows.score)
        starts = np.arange(0, count, -(-count // SMOOTHED_BINS[-1]))
        rows = rows._replace(information=rows.information + 1e-6)  # a flat curve has a place too
        seen = observe(basis, history, rows, starts, history.times[0]).observations
        sizes = self.prior.sizes(self.particles[loading]).mean(axis=1, keepdims=True)
        size = next(size for size in SMOOTHED_BINS if size >= len(starts))
        residual, state = map(np.asarray, kalman.leave_one_out(sizes, padded(seen, size)))
        fixed = seen.design[:, TIMED:] @ state[TIMED:]
        strength = seen.design[:, TIMED]  # Φ starts with a constant
        wandering = (seen.values - residual[: len(starts)] - fixed) / strength
        wandering = np.repeat(wandering, np.diff(starts, append=count))
        _, first, index = np.unique(history.point, return_index=True, return_inverse=True)
        shape = (basis.shapes(history.points[first]) @ state[TIMED:])[index]
        self.displacement[:, loading] = wandering + shape
        self.wandering[:, loading] = wandering - np.average(
            wandering, weights=rows.information.ravel()
        )

    def drift_corrected(self) -> Float[np.ndarray, "N J"]:
        """The rows' values, had the sensor stood still."""
        history, loadings = self.history, self.loadings
        moved, still = (
            self.moments.moved(loadings, history.setting, history.points, d).mean
            for d in (self.displacement, self.displacement - self.wandering)
        )
        return history.values - (moved - still)

    def take_curves(self, moments: ObservationMoments) -> None:
        """Those of the drift-corrected values, which hold the shapes already."""
        self.moments, self.displacement = moments, self.wandering.copy()

    def drift(self) -> Drift:
        """With the state at the end of the scan, under all loadings at once."""
        for loading in range(len(self.picks)):
            self.settle(loading, choose=False)
        rows, sizes = self._with(self.mixes[:0]), []
        for particles, loading_evidence, wandering in zip(
            self.particles, self.evidence, self.wandering.T
        ):
            kept = self.rng.permutation(len(particles))[:KEPT_SPECTRA]
            spectrum = self.prior.sizes(particles[kept]) * loading_evidence.white[kept]
            spectrum[TIMED + 1 :] = spectrum[TIMED + 1 :].clip(max=LEAK * wandering.var())
            sizes.append(spectrum)
        white = max(loading_evidence.white.mean() for loading_evidence in self.evidence)
        if not self.moments.known_noise and len(self.picks) < (dof := self.moments.dof.max()):
            white = max(white, rows.squares.sum() / np.count_nonzero(rows.squares) / dof)
        times, start = self.history.times, kalman.stationary(np.concatenate(sizes))
        drift = Drift(
            self.loadings,
            self.prior.basis,
            np.concatenate(sizes),
            np.asarray(start.mean),
            np.asarray(start.covariance),
            np.full(KEPT_SPECTRA, 1 / KEPT_SPECTRA),
            float(white),
            float(times[0]),
            float(np.median(np.diff(times)) or self.prior.basis.duration / len(times)),
            tuple(self.offer.names[pick] for pick in self.picks),
            self.clock,
        )
        return advanced(drift, self.history, rows, learn=False)[0]


def find_drift(
    search: DriftSearch, refit: Callable[[Float[np.ndarray, "N J"]], ObservationMoments]
) -> bool:
    """`refit` learns the curves from drift-corrected values. Its last result is the one to keep.

    The first curves hold some of the drift, and their noise does too, so the first loading is
    chosen again once they are rid of it.
    """
    if (suspect := search.suspect()) is None or not search.add(suspect):
        return False
    search.take_curves(refit(search.drift_corrected()))
    search.settle(0, choose=True)
    while len(search.picks) < MOST_LOADINGS:
        if (suspect := search.suspect()) is None or not search.add(suspect):
            break
    search.take_curves(refit(search.drift_corrected()))
    return True
