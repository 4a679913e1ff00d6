"""What a loss must say of one cell, which holds x where the model has m > 0."""

from typing import Any, NamedTuple


class _Parameters(NamedTuple):
    beta: float
    dispersion: float = 0.0
    caps_slope: bool = True  # at the zeros of X; models from before format 13 encode without


class Family(_Parameters):
    """Kernels compile its three formulas, and NumPy runs them on arrays."""

    name: Any = None
    is_quadratic = False  # if so, X may be negative, and rows can share a Hessian
    takes_zeros = True
    zero_slope = 0.0  # if not 0, a zero of X costs just this times m, and is never visited
    needs_cover = False  # whether the loss has no bound as m falls to 0

    def value(self, x: Any, m: Any) -> Any:
        """The loss, which is 0 where m is x, and else positive."""
        raise NotImplementedError

    def slope(self, x: Any, m: Any) -> Any:
        """The derivative in m."""
        raise NotImplementedError

    def curvature(self, x: Any, m: Any) -> Any:
        """The second derivative or, if that can be negative, its mean over x: Fisher's scoring."""
        raise NotImplementedError
