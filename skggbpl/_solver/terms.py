"""Ready nonsmooth terms. Each proximal step is exact under a diagonal metric."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from skggbpl._checks import check_flag, check_number
from skggbpl._typing import Array


def _indicator(holds: bool | np.bool_) -> float:
    return 0.0 if holds else math.inf


def project_nonnegative(point: Array, root: Array) -> Array:
    """Project each row onto x >= 0 under the metric root.T @ root."""
    rows = point.reshape(-1, len(root))
    return np.reshape([nnls(root, root @ row)[0] for row in rows], point.shape)


@dataclass(frozen=True)
class Free:
    """What a term of None means."""

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, point: Array, weights: Array) -> Array:
        return point

    def _project(self, point: Array, root: Array) -> Array:
        return point


@dataclass(frozen=True)
class NonNegative:
    """The constraint ``x >= 0``."""

    def value(self, x: Array) -> float:
        """0 where the constraint holds, else infinity."""
        return _indicator(np.all(x >= 0))

    def prox(self, point: Array, weights: Array) -> Array:
        """Clip at 0."""
        return np.maximum(point, 0)

    _project = staticmethod(project_nonnegative)


@dataclass(frozen=True, eq=False)
class Box:
    """The constraint ``lower <= x <= upper``.

    Parameters
    ----------
    lower, upper : float or array-like
        Bounds that broadcast to the block. They may be infinite.
    """

    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf

    def __post_init__(self) -> None:
        if not np.all(np.less_equal(self.lower, self.upper)):
            raise ValueError("Box needs lower <= upper everywhere, and no NaN.")

    def value(self, x: Array) -> float:
        """0 where the constraint holds, else infinity."""
        return _indicator(np.array_equal(x, self.prox(x, x).astype(x.dtype)))

    def prox(self, point: Array, weights: Array) -> Array:
        """Clip to the bounds."""
        return np.clip(point, np.asarray(self.lower), np.asarray(self.upper))


@dataclass(frozen=True)
class L1Penalty:
    """The penalty ``strength * sum(abs(x))``.

    Parameters
    ----------
    strength : float
        At least 0.
    """

    strength: float

    def __post_init__(self) -> None:
        check_number("strength", self.strength, at_least=0)

    def value(self, x: Array) -> float:
        """The penalty at x."""
        return self.strength * float(np.abs(x).sum(dtype=float))

    def prox(self, point: Array, weights: Array) -> Array:
        """Shrink towards 0."""
        return np.sign(point) * np.maximum(np.abs(point) - self.strength / weights, 0)


@dataclass(frozen=True)
class L0Penalty:
    """The penalty ``strength * count_nonzero(x)``.

    Parameters
    ----------
    strength : float
        The cost of one nonzero, at least 0.
    """

    strength: float

    def __post_init__(self) -> None:
        check_number("strength", self.strength, at_least=0)

    def value(self, x: Array) -> float:
        """The penalty at x."""
        return self.strength * int(np.count_nonzero(x))

    def prox(self, point: Array, weights: Array) -> Array:
        """Keep the entries whose loss would cost more than `strength`."""
        return np.where(weights * point**2 / 2 > self.strength, point, 0)


@dataclass(frozen=True)
class L0Budget:
    """The constraint ``count_nonzero(x) <= max_nonzeros``.

    Parameters
    ----------
    max_nonzeros : int
        How many entries of the block may be nonzero.
    nonnegative : bool, default=False
        Also require ``x >= 0``.
    """

    max_nonzeros: int
    nonnegative: bool = False

    def __post_init__(self) -> None:
        check_number("max_nonzeros", self.max_nonzeros, at_least=1, integer=True)
        check_flag("nonnegative", self.nonnegative)

    def value(self, x: Array) -> float:
        """0 where the constraint holds, else infinity."""
        signs_allowed = not self.nonnegative or np.all(x >= 0)
        return _indicator(signs_allowed and np.count_nonzero(x) <= self.max_nonzeros)

    def prox(self, point: Array, weights: Array) -> Array:
        """Keep the entries with the largest ``weights * point**2``."""
        x = np.array(np.maximum(point, 0) if self.nonnegative else point)
        excess = x.size - self.max_nonzeros
        if excess > 0:
            x.flat[np.argpartition(weights * x**2, excess, axis=None)[:excess]] = 0
        return x
