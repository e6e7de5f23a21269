"""What the columns' outputs cost."""

from dataclasses import dataclass, replace

import numpy as np

from dne_pypsa.model.grid import Array


@dataclass(frozen=True, eq=False)
class Costs:
    """Convex cost per hour: a polynomial whose slope also rises at each kink."""

    constant: Array
    linear: Array
    quadratic: Array
    kinks: Array  # columns by kinks, MW
    rises: Array  # columns by kinks, the step in marginal cost

    def of(self, output: Array) -> Array:
        """The total cost per hour of an output vector, or of each row of a matrix."""
        kinked = (np.maximum(output[..., None] - self.kinks, 0) * self.rises).sum(-1)
        return (self.constant + (self.linear + self.quadratic * output) * output + kinked).sum(-1)

    @property
    def are_fixed(self) -> bool:
        """Whether all outputs cost the same, as in a network that has no cost data."""
        return not (self.linear.any() or self.quadratic.any() or self.rises.any())

    def with_linear(self, extra: Array) -> "Costs":
        return replace(self, linear=self.linear + extra)

    def with_kink(self, output: Array, rise: Array) -> "Costs":
        if not rise.any():
            return self
        kinks, rises = np.c_[self.kinks, output], np.c_[self.rises, rise]
        order = kinks.argsort(1, kind="stable")
        kinks, rises = (np.take_along_axis(each, order, 1) for each in (kinks, rises))
        return replace(self, kinks=kinks, rises=rises)

    def slope(self, output: Array) -> Array:
        passed = (output[:, None] > self.kinks) * self.rises
        return self.linear + 2 * self.quadratic * output + passed.sum(1)
