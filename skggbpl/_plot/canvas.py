"""What all displays share: the way from an estimator, axes and text."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skggbpl._typing import Array

# Users' labels are drawn as they are: "$5 or $10" is no formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class Display(ABC):
    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **options: Any) -> Self:
        """Plot a fitted estimator.

        Parameters
        ----------
        estimator : estimator
            A fitted :class:`SparseNMF` or :class:`SparseNCP`, unless the display names another.
        ax : matplotlib.axes.Axes or None, default=None
            Where to draw, as in `plot`; by default, in a new figure.
        **options
            Passed to `plot`.

        Returns
        -------
        display
        """
        return cls._of(estimator).plot(ax, **options)

    @classmethod
    @abstractmethod
    def _of(cls, estimator: Any) -> Self: ...

    @abstractmethod
    def plot(self, ax: Any = None) -> Self: ...


def check_fitted(estimator: Any, attribute: str, kind: str = "SparseNMF or SparseNCP") -> None:
    message = (
        f"This display takes a fitted {kind}, which this %(name)s is not. Fit it; or from a "
        "Pipeline or a search, pass the step or the best_estimator_."
    )
    check_is_fitted(estimator, attribute, msg=message)


def panels(ax: Any, count: int, columns: int = 1, size: tuple[float, float] = (6.4, 4.2)) -> Array:
    """`count` axes: those in `ax`, a grid in its place, or a new figure's, each of `size`."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "This needs matplotlib, which comes with skggbpl's extra 'plot'. In a checkout of "
            'skggbpl, run: pip install ".[plot]"'
        ) from error
    given = np.ravel([] if ax is None else ax)
    if len(given) >= count:
        return given[:count]
    if len(given) > 1:
        raise ValueError(f"ax must be one Axes, or at least {count}; got {len(given)}.")

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    if ax is None:
        figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        grid = figure.add_gridspec(rows, columns)
    else:
        given[0].set_axis_off()
        figure, grid = (given[0].figure, given[0].get_subplotspec().subgridspec(rows, columns))
    return np.array([figure.add_subplot(grid[i]) for i in range(count)])


def legend(ax: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    # Labels are set afterwards, since some releases drop those that begin with "_".
    texts = ax.legend(handles, ["label"] * len(handles), **options).get_texts()
    for text, label in zip(texts, labels, strict=True):
        text.set(text=str(label), **PLAIN)
