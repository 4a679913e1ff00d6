"""Error or objective against iterations or time."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from skggbpl._checks import check_option
from skggbpl._plot.canvas import Display, check_fitted, legend, panels
from skggbpl._typing import Array

_X_LABELS = {"iteration": "Iteration", "time": "Seconds"}
_Y_LABELS = {"relative_error": "Relative error", "objective": "Objective"}


class ConvergenceDisplay(Display):
    """The progress of one fit, or of several together.

    `from_estimator` takes a :class:`SparseNMF` or :class:`SparseNCP`, or a dict of them by label.

    Parameters
    ----------
    histories : dict
        By label, an estimator's ``history_`` or a :func:`minimize_blocks` ``history``.

    Attributes
    ----------
    lines_ : list of matplotlib.lines.Line2D
        One a fit.
    ax_ : matplotlib.axes.Axes
        Where they are drawn.
    figure_ : matplotlib.figure.Figure
        The figure that holds it.
    """

    def __init__(self, histories: Mapping[str, Mapping[str, Array]]) -> None:
        self.histories = histories

    @classmethod
    def _of(cls, estimator: Any) -> Self:
        if not isinstance(estimator, Mapping):
            check_fitted(estimator, "history_")
            estimator = {estimator.solver: estimator}
        for model in estimator.values():
            check_fitted(model, "history_")
        return cls({name: model.history_ for name, model in estimator.items()})

    def plot(self, ax: Any = None, *, x: str = "iteration", y: str | None = None) -> Self:
        """Draw the histories.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or None, default=None
            Where to draw; by default, in a new figure.
        x : {"iteration", "time"}, default="iteration"
            The horizontal axis. The initialisation takes time, but no iterations.
        y : {"relative_error", "objective"} or None, default=None
            The vertical axis; by default, the first that all histories have.

        Returns
        -------
        self
        """
        histories = self.histories.values()
        recorded = [key for key in _Y_LABELS if all(key in history for history in histories)]
        y = recorded[0] if y is None else y
        check_option("x", x, _X_LABELS)
        check_option("y", y, recorded)
        (self.ax_,) = panels(ax, 1)
        self.figure_, self.lines_ = self.ax_.figure, []
        for history in histories:
            positions = history["time"] if x == "time" else 1 + np.arange(len(history[y]))
            self.lines_ += self.ax_.plot(positions, history[y], marker="o", markevery=[-1])
        self.ax_.set(xlabel=_X_LABELS[x], ylabel=_Y_LABELS[y])
        legend(self.ax_, self.lines_, list(self.histories))
        return self
