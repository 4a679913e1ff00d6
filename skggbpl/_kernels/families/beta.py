"""The beta-divergences (Févotte and Idier, 2011), for noise whose variance is m^(2 - beta)."""

from typing import Any

from skggbpl._kernels.families.base import Family
from skggbpl._kernels.vectors import log, power


class Beta(Family):
    """The divergence for any beta but 0 and 1, where the formula only has a limit."""

    name = property(lambda self: self.beta)
    takes_zeros = property(lambda self: self.beta > 0)
    needs_cover = property(lambda self: self.beta < 1)

    def value(self, x: Any, m: Any) -> Any:
        b, ratio = self.beta, x / m
        return power(m, b) * ((x > 0) * power(ratio, b) - 1 - b * (ratio - 1)) / (b * (b - 1))

    def slope(self, x: Any, m: Any) -> Any:
        return power(m, self.beta - 1) * (1 - x / m)

    def curvature(self, x: Any, m: Any) -> Any:
        return power(m, self.beta - 2)


class ItakuraSaito(Family):
    name = "itakura-saito"
    takes_zeros = False
    needs_cover = True

    def value(self, x: Any, m: Any) -> Any:
        return x * (1 / m) - log(x * (1 / m)) - 1

    def slope(self, x: Any, m: Any) -> Any:
        return (1 - x * (1 / m)) * (1 / m)

    def curvature(self, x: Any, m: Any) -> Any:
        return (1 / m) * (1 / m)
