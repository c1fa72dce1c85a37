"""A scan's rows, gathered into the groups whose means the curves are fitted to."""

from jaxtyping import Float, Int

from jbpe.core.arrays import Tensor, pytree, segment_sum


@pytree("GroupedRows")
class Rows:
    """A group is a point, or one visit to it."""

    points: Float[Tensor, "G P"]  # from 0 to 1
    shots: Float[Tensor, " G"]  # n, in rows of weight 1
    repeats: Float[Tensor, " G"]  # the degrees of freedom within a group
    means: Float[Tensor, "G J"]
    squares: Float[Tensor, "G J"]  # Σ weight (value - mean)²

    @classmethod
    def of(
        cls,
        points: Float[Tensor, "G P"],
        group: Int[Tensor, " N"],
        weight: Float[Tensor, " N"],
        values: Float[Tensor, "N J"],
    ) -> "Rows":
        def total(of_rows: Tensor) -> Tensor:
            return segment_sum(of_rows, group, len(points))

        column = weight[:, None]
        shots = total(column)
        means = total(column * values) / shots
        repeats = total(column**0) - 1
        squares = total(column * (values - means[group]) ** 2)
        return cls(points, shots[:, 0], repeats[:, 0], means, squares)

    def pooled(self, pool: Int[Tensor, " G"], count: int) -> "Rows":
        """Close neighbours as one group. They differ by the curve's slope, so are no repeats."""
        column = self.shots[:, None]
        shots = segment_sum(column, pool, count)
        points, means = (segment_sum(column * x, pool, count) for x in (self.points, self.means))
        repeats = segment_sum(self.repeats[:, None], pool, count)
        squares = segment_sum(self.squares, pool, count)
        return Rows(points / shots, shots[:, 0], repeats[:, 0], means / shots, squares)
