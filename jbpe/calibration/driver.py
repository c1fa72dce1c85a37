"""The default method: fit the candidate models, and correct the chosen one for drift."""

from numpy.typing import ArrayLike

from jbpe.calibration.candidate import Candidate
from jbpe.calibration.drift.correction import with_drift
from jbpe.calibration.lab_formula import Bounds, Formula, Guess, understood
from jbpe.calibration.options import Options
from jbpe.calibration.readout.detection import Clip, detector_of
from jbpe.calibration.smooth.lattice import fit_lattice
from jbpe.calibration.table import Calibration
from jbpe.calibration.task import Task
from jbpe.calibration.vector import method as vector
from jbpe.data.readings import Scan
from jbpe.threads import one_blas_thread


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
    """The seed matters only for the features and cells of readings."""
    options = Options(**choices)
    detector = detector_of(data, options, clip, step)
    is_known = any(each is not None for each in (formula, guess, bounds))
    written = understood(formula, guess, bounds) if is_known else None
    task = Task(data, periods, seed, progress, options, written, detector.limits)
    calibration = with_drift(task, _smooth(task))
    return calibration.noting(doubts=detector.doubts, remarks=detector.remarks)


def _smooth(task: Task) -> Candidate:
    if len(task.periods) > 2:
        return vector.fit_kernel(task)
    if vector.may_suit(task) and (kernel := vector.fit_kernel(task)).suits:
        return kernel
    return fit_lattice(task)
