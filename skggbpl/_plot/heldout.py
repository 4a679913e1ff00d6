"""Held-out scores over a grid."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from skggbpl._checks import check_option
from skggbpl._plot.canvas import PLAIN, Display, check_fitted, legend, panels
from skggbpl._search import HeldOutSearch


class HeldOutDisplay(Display):
    """The held-out score against one parameter, with a line for each setting of the rest.

    Error bars show the deviation over the splits, and a star the best candidate.
    Scores below 0, which is what predicting zeros gets, may fall outside the picture.

    Parameters
    ----------
    cv_results : dict
        The ``cv_results_`` of a :class:`HeldOutSearch`.

    Attributes
    ----------
    lines_ : list of matplotlib.lines.Line2D
        The mean scores.
    ax_ : matplotlib.axes.Axes
        Where they are drawn.
    figure_ : matplotlib.figure.Figure
        The figure that holds it.
    """

    def __init__(self, cv_results: Mapping[str, Any]) -> None:
        self.cv_results = cv_results

    @classmethod
    def _of(cls, estimator: HeldOutSearch) -> Self:
        check_fitted(estimator, "cv_results_", "HeldOutSearch")
        return cls(estimator.cv_results_)

    def plot(self, ax: Any = None, *, x: str | None = None) -> Self:
        """Draw the scores.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or None, default=None
            Where to draw; by default, in a new figure.
        x : str or None, default=None
            The parameter on the horizontal axis; by default "n_components" if that was
            searched, or else the first.

        Returns
        -------
        self
        """
        grid = self.cv_results["params"]
        mean, spread = (np.asarray(self.cv_results[f"{s}_test_score"]) for s in ("mean", "std"))
        names = sorted({name for params in grid for name in params})
        x = x or ("n_components" if "n_components" in names else next(iter(names), ""))
        check_option("x", x, names)
        (self.ax_,) = panels(ax, 1)
        self.figure_, self.lines_ = self.ax_.figure, []

        values = [params.get(x) for params in grid]
        if not all(isinstance(value, Real) for value in values):
            labels = list(dict.fromkeys(map(str, values)))
            values = [labels.index(str(value)) for value in values]
            self.ax_.set_xticks(range(len(labels)), labels, **PLAIN)
        elif all(isinstance(value, Integral) for value in values):
            self.ax_.locator_params(axis="x", integer=True)
        positions = np.array(values)

        groups: dict[str, list[int]] = {}
        for row in np.argsort(positions, kind="stable"):
            rest = ", ".join(f"{k}={v}" for k, v in grid[row].items() if k != x)
            groups.setdefault(rest, []).append(row)
        for rows in groups.values():
            bars = self.ax_.errorbar(positions[rows], mean[rows], spread[rows], marker=".")
            self.lines_.append(bars.lines[0])
        self.ax_.plot(positions[mean.argmax()], mean.max(), "k*", markersize=12, zorder=3)
        self.ax_.set(xlabel=x, ylabel="Held-out score")
        if mean.min() < 0 < mean.max():  # a wild score must not flatten the rest
            low, high = mean[mean >= 0].min(), mean.max()
            margin = 0.1 * (high - low) + spread[mean >= 0].min() + 1e-3
            self.ax_.set_ylim(low - margin, high + margin)
        if any(groups):
            legend(self.ax_, self.lines_, list(groups))
        return self
