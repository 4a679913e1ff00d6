"""The evidence on which ``n_components="infer"`` chose the rank."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skggbpl._estimators.base import SparseFactorisation
from skggbpl._plot.canvas import legend, panels


class RankPathDisplay:
    """How far each component stands above the noise, with a star at the rank that was chosen.

    A clear rank shows as a step down to the line of the noise. A smooth slope means there is none.

    Parameters
    ----------
    path : dict
        The ``rank_path_`` of an estimator that was fitted with ``n_components="infer"``.

    Attributes
    ----------
    lines_ : list of matplotlib.lines.Line2D
        The evidence; and the description length, if the path has any.
    ax_ : matplotlib.axes.Axes
        Where the evidence is drawn.
    figure_ : matplotlib.figure.Figure
        The figure that holds it.
    """

    def __init__(self, path: Mapping[str, Any]) -> None:
        self.path = path

    @classmethod
    def from_estimator(cls, estimator: SparseFactorisation, *, ax: Any = None) -> Self:
        """Plot the path of a fit.

        Parameters
        ----------
        estimator : SparseNMF or SparseNCP
            Fitted with ``n_components="infer"``.
        ax : matplotlib.axes.Axes or None, default=None
            Where to draw; by default, in a new figure.

        Returns
        -------
        RankPathDisplay
        """
        check_is_fitted(estimator, "n_components_")
        if not hasattr(estimator, "rank_path_"):
            raise ValueError(
                "This fit chose no rank, and so has no path. Set n_components='infer'."
            )
        return cls(estimator.rank_path_).plot(ax)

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
        (self.ax_,) = panels(ax, 1)
        self.figure_, self.lines_ = self.ax_.figure, self.ax_.plot(ranks, evidence, marker=".")
        (star,) = self.ax_.plot(ranks[chosen], evidence[chosen], "k*", markersize=12, zorder=3)
        marks = {"Noise": self.ax_.axhline(1, color="0.5", linestyle=":"), "Chosen": star}
        self.ax_.set(
            xlabel="Components", ylabel="Eigenvalue over the noise's largest", yscale="log"
        )
        self.ax_.locator_params(axis="x", integer=True)
        if np.isfinite(lengths).any():
            right = self.ax_.twinx()
            self.lines_ += right.plot(ranks, lengths - np.nanmin(lengths), "C1", marker=".")
            right.set_ylabel("Description length over the least", color="C1")
        names = ["Evidence", "Penalised fits"][: len(self.lines_)]
        legend(self.ax_, [*self.lines_, *marks.values()], [*names, *marks], loc="upper center")
        return self
