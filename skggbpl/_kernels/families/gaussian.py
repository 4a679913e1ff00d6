"""Half the squared error."""

from typing import Any

from skggbpl._kernels.families.base import Family


class Gaussian(Family):
    name = "frobenius"
    is_quadratic = True

    def value(self, x: Any, m: Any) -> Any:
        return (x - m) ** 2 / 2

    def slope(self, x: Any, m: Any) -> Any:
        return m - x

    def curvature(self, x: Any, m: Any) -> Any:
        return 1.0
