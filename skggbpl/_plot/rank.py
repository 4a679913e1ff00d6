"""The evidence on which ``n_components="infer"`` chose the rank."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from skggbpl._estimators.base import SparseFactorisation
from skggbpl._plot.canvas import Display, check_fitted, legend, panels
from skggbpl._typing import Array


class RankPathDisplay(Display):
    """How far each component stands above the noise, with a star at the rank that was chosen.

    A clear rank shows as a step down to the line of the noise. A smooth slope means there is none.
    For a tensor, it also shows how many components recur in two halves of X.

    Parameters
    ----------
    path : dict
        The ``rank_path_`` of an estimator that was fitted with ``n_components="infer"``.

    Attributes
    ----------
    lines_ : list of matplotlib.lines.Line2D
        The evidence; then the description length and the count that recurs, if the path has them.
    ax_ : matplotlib.axes.Axes
        Where the evidence is drawn.
    figure_ : matplotlib.figure.Figure
        The figure that holds it.
    """

    def __init__(self, path: Mapping[str, Any]) -> None:
        self.path = path

    @classmethod
    def _of(cls, estimator: SparseFactorisation) -> Self:
        check_fitted(estimator, "n_components_")
        if not hasattr(estimator, "rank_path_"):
            raise ValueError(
                "This fit chose no rank, and so has no path. Set n_components='infer'."
            )
        return cls(estimator.rank_path_)

    def plot(self, ax: Any = None) -> Self:
        """Draw the path.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or None, default=None
            Where to draw; by default, in a new figure.

        Returns
        -------
        self
        """
        keys = "n_components", "evidence", "description_length", "chosen"
        ranks, evidence, lengths, chosen = (np.asarray(self.path[key]) for key in keys)
        recurring = np.asarray(self.path.get("recurring", np.nan))
        is_tensor = np.isfinite(recurring).any()
        (self.ax_,) = panels(ax, 1)
        self.figure_ = self.ax_.figure
        lines = {"Evidence": self.ax_.plot(ranks, evidence, marker=".")[0]}
        (star,) = self.ax_.plot(ranks[chosen], evidence[chosen], "k*", markersize=12, zorder=3)
        marks = {"Noise": self.ax_.axhline(1, color="0.5", linestyle=":"), "Chosen": star}
        label = "Gain over the last rank's" if is_tensor else "Eigenvalue over the noise's largest"
        self.ax_.set(xlabel="Components", ylabel=label, yscale="log")
        self.ax_.locator_params(axis="x", integer=True)
        if np.isfinite(lengths).any():
            excess, label = lengths - np.nanmin(lengths), "Description length over the least"
            lines["Penalised fits"] = self._on_the_right(ranks, excess, label, len(lines))
        if is_tensor:
            label = "Components that recur in two halves"
            lines["Recurring"] = self._on_the_right(ranks, recurring, label, len(lines))
        self.lines_, shown = [*lines.values()], lines | marks
        legend(self.ax_, [*shown.values()], [*shown], loc="upper center")
        return self

    def _on_the_right(self, ranks: Array, values: Array, label: str, place: int) -> Any:
        right, colour = self.ax_.twinx(), f"C{place}"
        right.spines["right"].set_position(("outward", 45 * (place - 1)))
        right.set_ylabel(label, color=colour)
        right.locator_params(axis="y", integer=True)
        return right.plot(ranks, values, colour, marker=".")[0]
