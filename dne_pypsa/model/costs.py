"""What the columns' outputs cost."""

from dataclasses import dataclass, replace

import numpy as np

from dne_pypsa.model.grid import Array

# The share of the price level that a MWh away from a plan costs. At the plan's prices alone a
# marginal unit is indifferent, and would run to one end of its range.
LEAVING = 0.01


@dataclass(frozen=True, eq=False)
class Costs:
    """Convex cost per hour: a polynomial whose slope also rises at each kink."""

    constant: Array  # of all columns together, and of whatever keeps to a schedule
    linear: Array
    quadratic: Array
    kinks: Array  # columns by kinks, MW
    rises: Array  # columns by kinks, the step in marginal cost
    curved_from: Array  # by column: 0 if only positive output has a quadratic cost, else -inf

    def of(self, output: Array) -> Array:
        """The total cost per hour of an output vector, or of each row of a matrix."""
        return self.constant + self.by_column(output).sum(-1)

    def by_column(self, output: Array) -> Array:
        """The same without the constant, and not added up."""
        kinked = (np.maximum(output[..., None] - self.kinks, 0) * self.rises).sum(-1)
        curved = self.quadratic * np.maximum(output, self.curved_from)
        return (self.linear + curved) * output + kinked

    @property
    def are_fixed(self) -> bool:
        """Whether all outputs cost the same, as in a network that has no cost data."""
        return not (self.linear.any() or self.quadratic.any() or self.rises.any())

    def with_linear(self, extra: Array) -> "Costs":
        return replace(self, linear=self.linear + extra)

    def with_kink(self, output: Array, rise: Array) -> "Costs":
        if not rise.any():
            return self
        kinks = np.c_[self.kinks, output]
        rises = np.c_[self.rises, rise]
        order = kinks.argsort(1, kind="stable")
        kinks, rises = (np.take_along_axis(each, order, 1) for each in (kinks, rises))
        return replace(self, kinks=kinks, rises=rises)

    def kept_near(self, output: Array, price: Array) -> "Costs":
        """With a `price` for each MW away from `output`, in either direction."""
        return self.with_linear(-price).with_kink(output, 2 * price)

    def slope(self, output: Array) -> Array:
        passed = (output[:, None] > self.kinks) * self.rises
        return (
            self.linear + 2 * self.quadratic * np.maximum(output, self.curved_from) + passed.sum(1)
        )
