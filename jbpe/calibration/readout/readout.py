"""All that a calibration's table knows of readings."""

from jaxtyping import Bool, Float, Shaped

from jbpe.core.arrays import Tensor, namespace, pytree, static
from jbpe.data.readings import Form
from jbpe.model.factors import Factors
from jbpe.model.likelihoods import Density


@pytree("Readout")
class Readout:
    """Their form and range, and each setting's density on the grid."""

    form: Form = static()
    low: Float[Tensor, " D"]  # a part beyond these is unlike any in the scan
    high: Float[Tensor, " D"]
    densities: tuple[Density, ...]
    factors: tuple[Factors, ...] | None = None  # of each setting, if parts may be lost

    def within_range(self, parts: Shaped[Tensor, "N D"]) -> Bool[Tensor, " N"]:
        is_inside = (self.low <= parts) & (parts <= self.high)
        return namespace(is_inside).all(is_inside, axis=1)
