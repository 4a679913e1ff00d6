"""The way that ``sparsity="auto"`` took to its budgets."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from skggbpl._estimators.base import SparseFactorisation
from skggbpl._plot.canvas import Display, check_fitted, legend, panels


class SparsityPathDisplay(Display):
    """The error against the density of each factor, with a star at the budgets that were chosen.

    Parameters
    ----------
    path : dict
        The ``sparsity_path_`` of an estimator that was fitted with ``sparsity="auto"``.

    Attributes
    ----------
    lines_ : list of matplotlib.lines.Line2D
        One for each factor that is drawn.
    ax_ : matplotlib.axes.Axes
        Where they are drawn.
    figure_ : matplotlib.figure.Figure
        The figure that holds it.
    """

    def __init__(self, path: Mapping[str, Any]) -> None:
        self.path = path

    @classmethod
    def _of(cls, estimator: SparseFactorisation) -> Self:
        check_fitted(estimator, "n_components_")
        if not hasattr(estimator, "sparsity_path_"):
            raise ValueError("This fit chose no budget, and so has no path. Set sparsity='auto'.")
        return cls(estimator.sparsity_path_)

    def plot(self, ax: Any = None, *, factors: Sequence[int] | None = None) -> Self:
        """Draw the path.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or None, default=None
            Where to draw; by default, in a new figure.
        factors : sequence of int or None, default=None
            Which to draw, the samples' being 0. By default, all.

        Returns
        -------
        self
        """
        density, error, chosen = (
            np.asarray(self.path[key]) for key in ("density", "relative_error", "chosen")
        )
        order = density.shape[1]
        factors = range(order) if factors is None else factors
        if not len(factors) or not set(factors) <= set(range(order)):
            raise ValueError(f"factors must hold integers from 0 to {order - 1}; got {factors!r}.")
        (self.ax_,) = panels(ax, 1)
        self.figure_ = self.ax_.figure
        self.lines_ = [self.ax_.plot(density[:, m], error, marker=".")[0] for m in factors]
        marked = density[chosen][0, list(factors)]
        stars = self.ax_.plot(
            marked, error[chosen].repeat(len(marked)), "k*", markersize=12, zorder=3
        )
        names = ["W", "H"] if order == 2 else [f"Mode {m}" for m in range(order)]
        legend(self.ax_, self.lines_ + stars, [*(names[m] for m in factors), "Chosen"])
        self.ax_.set(xlabel="Fraction of entries that are nonzero", ylabel="Relative error")
        return self
