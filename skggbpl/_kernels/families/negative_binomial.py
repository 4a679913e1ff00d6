"""Counts whose variance is m + dispersion m^2. As that falls to 0, the loss becomes Poisson's."""

from typing import Any

from skggbpl._kernels.families.base import Family
from skggbpl._kernels.vectors import log


class NegativeBinomial(Family):
    name = "negative binomial"
    needs_cover = True

    def value(self, x: Any, m: Any) -> Any:
        phi, inverse = self.dispersion, 1 / (1 + self.dispersion * m)
        # log(1 + t), by its series where adding 1 would round t away.
        t = phi * (x - m) * inverse
        is_small = abs(t) < 1e-4
        small = t * is_small
        logarithm = log((1 + phi * x) * inverse) * (1 - is_small)
        logarithm += small * (1 - small * (1 / 2 - small * (1 / 3)))
        return x * log(x / m + (x == 0)) - (x + 1 / phi) * logarithm

    def slope(self, x: Any, m: Any) -> Any:
        return (1 - x * (1 / m)) * (1 / (1 + self.dispersion * m))

    def curvature(self, x: Any, m: Any) -> Any:
        """Its mean over x is Fisher's. That alone would be far too low where m is far below x."""
        return (0.9 * x * (1 / m) + 0.1) * (1 / m) * (1 / (1 + self.dispersion * m))
