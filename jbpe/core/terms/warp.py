"""The scale on which a term sees θ."""

from jaxtyping import Float

from jbpe.core.arrays import Points, Tensor, namespace, pytree, static


@pytree("Warp")
class Warp:
    """u = log(1 + b x) / log(1 + b), or (1 + b) x / (1 + b x). Both run from 0 to 1.

    So u follows the logarithm or the reciprocal of θ plus a constant, and is x where b = 0.
    """

    bend: Float[Tensor, " P"]  # b
    is_reciprocal: bool = static(default=False)

    def __call__(self, points: Points) -> Points:
        xp, bend = namespace(self, points), self.bend
        if self.is_reciprocal:
            return (1 + bend) * points / (1 + bend * points)
        safe = xp.where(bend == 0, 1, bend)
        return xp.where(bend == 0, points, xp.log1p(safe * points) / xp.log1p(safe))
