"""Learn one setting of a scan, as counts or as readings."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jbpe.calibration.comparison import Leverage
from jbpe.calibration.options import Options
from jbpe.calibration.readout.detection import Limits
from jbpe.calibration.readout.learning import learn_features
from jbpe.calibration.readout.sample import Sample
from jbpe.calibration.smooth.bad_points import without_bad_points
from jbpe.calibration.smooth.chosen_student import ChosenStudent
from jbpe.calibration.smooth.counted import learn_counts
from jbpe.calibration.smooth.of_readings import learn_readings
from jbpe.calibration.smooth.response import Chosen
from jbpe.calibration.smooth.scan import tally
from jbpe.model.refit import Source
from jbpe.shapes import Points, Wraps


class LatticeSetting(NamedTuple):
    chosen: Chosen
    means: Chosen  # what a formula describes: the same, unless readings are counted in cells
    bad: Points
    source: Source | None  # None until the cells of a table of counts are traced
    feature_leverage: Leverage | None = None

    @property
    def leverage(self) -> Leverage:
        """Features that can single a visit out hide its residual, as a curve's leverage does."""
        of_means = self.means.leverage
        if self.feature_leverage:
            hidden = self.feature_leverage.at(of_means.points).values
            return of_means._replace(growth=((1 - of_means.values) / (1 - hidden)).clip(1))
        return (
            of_means.whitened(*self.means.z.shape)
            if isinstance(self.means, ChosenStudent)
            else of_means
        )


def of_counts(
    points: Points, table: Float[np.ndarray, "d K"], wraps: Wraps, options: Options
) -> LatticeSetting:
    whole = tally(points, table.T, wraps, options)
    chosen, bad = learn_counts(whole)
    return LatticeSetting(chosen, chosen, whole.points[bad], None)


def of_readings(
    sample: Sample, limits: Limits | None, seed: int, *, only_linear: bool
) -> LatticeSetting:
    """A formula needs linear features, and one curve."""
    learned = cache(partial(learn_features, sample, only_linear=only_linear))
    chosen, bad, means = learn_readings(sample, limits, learned, seed, may_cut=not only_linear)
    of_features = None if limits else learned().leverage
    return _setting(chosen, means, sample, bad)._replace(feature_leverage=of_features)


def of_features(earlier: LatticeSetting, values: Float[np.ndarray, "N r"]) -> LatticeSetting:
    """Other values of the same features. Noise that needed cells has no tails to discount."""
    assert isinstance(earlier.means, ChosenStudent)
    sample = earlier.means.whole
    if earlier.chosen is not earlier.means:
        sample = sample._replace(is_gaussian=True)
    fit = partial(earlier.means.of_values, sample, values)
    chosen, bad = without_bad_points(fit, sample)
    return _setting(chosen, chosen, sample, bad)


def _setting(
    chosen: Chosen, means: Chosen, sample: Sample, bad: Bool[np.ndarray, " d"]
) -> LatticeSetting:
    kept = sample.select(np.flatnonzero(~bad[sample.point])) if bad.any() else sample
    return LatticeSetting(
        chosen, means, sample.points[bad], Source(kept.source, kept.point.astype("i4"))
    )
