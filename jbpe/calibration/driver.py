"""The default method: fit the candidates, let the referee choose, and correct for slow noise."""

from dataclasses import replace

from numpy.typing import ArrayLike

from jbpe.calibration.candidate import Candidate
from jbpe.calibration.drift.correction import with_slow_noise
from jbpe.calibration.kernel.candidate import fewest_points
from jbpe.calibration.lab_formula import Bounds, Formula, Guess, understood
from jbpe.calibration.observation import SurfaceMoments, observation_moments
from jbpe.calibration.offer import leaves_nothing_to_try, smooth_candidates
from jbpe.calibration.options import Options
from jbpe.calibration.penalised import PenalisedFit, fit_penalised
from jbpe.calibration.readout.detection import Clip, detector_of
from jbpe.calibration.referee import Verdict, choose, judge
from jbpe.calibration.signal import silence
from jbpe.calibration.smooth.lattice import Lattice, fit_lattice
from jbpe.calibration.table import Calibration
from jbpe.calibration.task import Task
from jbpe.calibration.widening import with_widening
from jbpe.data.readings import Readings, Scan, as_string_readings
from jbpe.errors import InputError
from jbpe.model.likelihoods import Student
from jbpe.threads import one_blas_thread

CLEAR_LOSS = 0.2  # nats: a posterior that is a fifth wider than the plain fit's


@one_blas_thread()
def fit(
    data: Scan,
    periods: tuple[float, ...],
    seed: int,
    progress: bool | None,
    *,
    formula: Formula | None = None,
    guess: Guess = None,
    bounds: Bounds = None,
    clip: Clip = None,
    step: ArrayLike | None = None,
    **choices: bool,
) -> Calibration:
    """The seed matters only for the cells of readings, the kernel and drift."""
    options = Options(**choices)
    _require_varying(data)
    detector = detector_of(data, options, clip, step)
    is_known = any(each is not None for each in (formula, guess, bounds))
    written = understood(formula, guess, bounds) if is_known else None
    task = Task(data, periods, seed, progress, options, written, detector.limits)
    # What the lab has stated of its sensor is always used, and the plain fit cannot.
    has_detector = detector.limits and (clip is not None or step is not None)
    may_be_plain = not (is_known or has_detector)
    plain = _plain_candidate(task)
    is_settled = may_be_plain and plain and leaves_nothing_to_try(plain)
    candidates = (
        [] if is_settled else smooth_candidates(task, is_detector_stated=bool(has_detector))
    )
    chosen, verdicts = _refereed(task, candidates, plain, may_be_plain=may_be_plain)
    chosen, calibration = with_slow_noise(task, chosen)
    # A drift explains why left-out visits were missed only if each has shots that share it.
    is_shared = calibration.drift and verdicts and verdicts[0].widening.shots > 1
    if verdicts and not (is_shared or calibration.jitter or task.formula):
        calibration = _covering(calibration, verdicts[0])
    of_plain = [verdict for verdict in verdicts if verdict.candidate is plain]
    calibration = calibration.detailing(
        description=chosen.description,
        candidates=[verdict.summary() for verdict in verdicts],
        loses_to_plain_fit=any(verdict.beats(verdicts[0], CLEAR_LOSS) for verdict in of_plain),
    )
    is_ignored = isinstance(chosen, PenalisedFit) or chosen.task.limits is not task.limits
    notes = () if is_ignored else detector.notes
    warnings = [*detector.warnings, *silence(chosen)]
    return calibration.noting(warnings=warnings, notes=notes)


def _require_varying(data: Scan) -> None:
    if not isinstance(data, Readings):
        return
    for index, setting in enumerate(data.settings or ()):
        values = data.values[data.setting_of_row == index]
        if (values == values[0]).all():
            raise InputError(f"every reading of setting {setting} is the same; leave it out")


def _refereed(
    task: Task, candidates: list[Candidate], plain: Candidate | None, *, may_be_plain: bool
) -> tuple[Candidate, list[Verdict]]:
    """The choice, and all verdicts with the choice's first. The plain fit is always judged."""
    smooth = candidates[0] if candidates else None
    if not (first := smooth or (plain if may_be_plain else None)):
        raise _too_few_points(task, may_be_plain=may_be_plain)
    if not (verdicts := judge([*candidates, plain] if plain else candidates)):
        return first, []
    best = choose(verdicts if may_be_plain else verdicts[: len(candidates)])
    if unwarped := _unwarped(best):
        verdicts.append(Verdict(unwarped, best.visits))
        best = choose([verdicts[-1], best])
    return best.candidate, sorted(verdicts, key=lambda verdict: verdict is not best)


def _plain_candidate(task: Task) -> PenalisedFit | None:
    """None for counted strings that are learned by letter."""
    data = task.data
    by_letter = task.options.letters and not isinstance(data, Readings) and as_string_readings(data)
    return None if by_letter else fit_penalised(task)


def _unwarped(verdict: Verdict) -> Candidate | None:
    """A warp is drawn from the scan, and may flatter it. Too little coverage hints at that."""
    fit = verdict.candidate
    if not (isinstance(fit, Lattice) and fit.is_warped and verdict.covers_too_little):
        return None
    return fit_lattice(replace(fit.given, options=replace(fit.given.options, may_warp=False)))


def _too_few_points(task: Task, *, may_be_plain: bool) -> InputError:
    count, points = len(task.periods), len(task.data.measured_points)
    least = count + 2  # a linear map, and one point to judge it by
    if not may_be_plain or points >= least:
        least = fewest_points(count)
    return InputError(f"{count} parameters need at least {least} points; the scan has {points}")


def _covering(calibration: Calibration, verdict: Verdict) -> Calibration:
    """With its error raised, if the regions of left-out visits clearly cover too little."""
    readout = calibration.readout
    is_plain = not readout or (
        not readout.form.alphabet and {*map(type, readout.densities)} == {Student}
    )
    if not (is_plain or isinstance(observation_moments(calibration), SurfaceMoments)):
        return calibration  # on a grid, strings, cells and detectors do not count by their mean
    if not verdict.covers_too_little:
        return calibration
    note = (
        f"95% regions held only {verdict.score.covered.mean():.0%} of left-out points, so the "
        f"calibration's error was raised to make them {verdict.widening.factor**0.5:.2g} "
        "times as wide"
    )
    return with_widening(calibration, verdict.widening).noting(notes=[note])
