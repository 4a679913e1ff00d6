"""What the components look like."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skggbpl._checks import check_option
from skggbpl._data.algebra import ENOUGH_CELLS, khatri_rao
from skggbpl._estimators.base import SparseFactorisation
from skggbpl._input.labels import Axis, by_mode
from skggbpl._plot.canvas import PLAIN, Display, check_fitted, legend, panels
from skggbpl._typing import Array


class ComponentsDisplay(Display):
    """The components of a fit, as images, as bars, or as lines.

    Parameters
    ----------
    estimator : SparseNMF or SparseNCP
        A fitted model.

    Attributes
    ----------
    axes_ : ndarray of matplotlib.axes.Axes
        One a component or, for lines, one a mode.
    figure_ : matplotlib.figure.Figure
        The figure that holds them.
    """

    def __init__(self, estimator: SparseFactorisation) -> None:
        self.estimator = estimator

    @classmethod
    def _of(cls, estimator: SparseFactorisation) -> Self:
        return cls(estimator)

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "auto",
        components: Sequence[int] | None = None,
        image_shape: tuple[int, int] | None = None,
        feature_names: ArrayLike | None = None,
        n_top: int = 10,
        mode_names: Sequence[str] | None = None,
    ) -> Self:
        """Draw the components.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, array of them or None, default=None
            The panels to draw in, or one Axes to divide; by default, a new figure.
        kind : {"auto", "images", "bars", "lines"}, default="auto"
            Each component as an image; bars for its top features; or a panel for each
            mode but the first, with a line a component. "auto" draws images if there
            is an `image_shape`, bars if a table's columns have names, and otherwise lines.
        components : sequence of int or None, default=None
            Which to draw. By default, those with the largest shares: up to 20, or up
            to 8 as lines.
        image_shape : tuple of int or None, default=None
            The rows and columns of an image; by default, the shape of a sample.
        feature_names : array-like or None, default=None
            For bars, as in ``top_features``.
        n_top : int, default=10
            The most bars for a component.
        mode_names : sequence of str or None, default=None
            For lines, a name for each mode but the first; by default, its dim.

        Returns
        -------
        self
        """
        model = self.estimator
        check_fitted(model, "n_components_")
        check_option("kind", kind, ["auto", "images", "bars", "lines"])
        if kind == "auto":
            # Numbers, such as wavelengths, label an axis rather than name features.
            _, first, *others = model._wanted
            is_text = not others and isinstance((first.labels or [0])[0], str)
            named = feature_names is not None or is_text
            kind = "images" if image_shape else "bars" if named else "lines"
        shares = model.component_shares_
        if components is None:
            components = np.argsort(-shares, kind="stable")[: 8 if kind == "lines" else 20].tolist()
        if not len(components) or not set(components) <= set(range(len(shares))):
            raise ValueError(
                f"components must hold integers from 0 to {len(shares) - 1}; got {components!r}."
            )
        known = model._known_names
        titles = {j: f"{known.get(j, f'#{j}')} ({shares[j]:.0%})" for j in components}
        axes = by_mode(model._wanted, 1 + len(model._stored_features()))[1:]

        if kind == "images":
            self._images(ax, titles, image_shape, axes)
        elif kind == "bars":
            tops = model.top_features(n_top, feature_names)
            self._bars(ax, titles, tops, axes if feature_names is None else [])
        else:
            self._lines(ax, titles, mode_names, axes)
        self.figure_ = self.axes_[0].figure
        return self

    def _images(
        self, ax: Any, titles: dict[int, str], shape: tuple[int, ...] | None, axes: list[Axis]
    ) -> None:
        features = self.estimator._features
        sample = tuple(map(len, features))
        shape = shape or sample
        if len(shape) != 2 or math.prod(shape) != math.prod(sample):
            raise ValueError(
                f"Images need an image_shape of (rows, columns) that holds a sample's "
                f"{math.prod(sample)} cells; got {shape}."
            )
        self.axes_ = panels(ax, len(titles), 5, (1.4, 1.55))
        for panel, (j, title) in zip(self.axes_, titles.items(), strict=True):
            columns = [factor[:, [j]] for factor in features]
            if shape == sample and math.prod(shape) > ENOUGH_CELLS:
                image = np.outer(*(_pooled(each, max(panel.figure.bbox.size)) for each in columns))
            else:
                image = khatri_rao(columns).reshape(shape)
            if shape == sample:
                panel.set_ylabel(axes[0].dim, **PLAIN)
                panel.set_xlabel(axes[1].dim, **PLAIN)
            extent = np.array([0, shape[1], shape[0], 0]) - 1 / 2
            panel.imshow(image, cmap="gray_r", vmin=0, vmax=image.max() or 1, extent=extent)
            panel.set(xticks=[], yticks=[])
            panel.set_title(title, fontsize="medium", **PLAIN)

    def _bars(
        self, ax: Any, titles: dict[int, str], tops: list[dict[Any, float]], axes: list[Axis]
    ) -> None:
        """Given `axes`, the indices of a tensor's cells are shown as their labels."""
        labels = [axis.labels for axis in axes]
        are_cells = len(labels) > 1 and any(labels)

        def text(key: Any) -> str:
            if not are_cells:
                return str(key)
            return ", ".join(str(own[i] if own else i) for own, i in zip(labels, key, strict=True))

        most = max(1, *(len(tops[j]) for j in titles))
        width = 2.5 * (len(labels) if are_cells else 1)
        self.axes_ = panels(ax, len(titles), 4, (width, 0.7 + 0.2 * most))
        for panel, (j, title) in zip(self.axes_, titles.items(), strict=True):
            positions = range(len(tops[j]))
            panel.barh(positions, list(tops[j].values()))
            panel.set_yticks(positions, [*map(text, tops[j])], **PLAIN)
            panel.set(xticks=[], ylim=(most - 0.5, -0.5))
            panel.set_title(title, fontsize="medium", **PLAIN)

    def _lines(
        self, ax: Any, titles: dict[int, str], names: Sequence[str] | None, axes: list[Axis]
    ) -> None:
        features = self.estimator._features
        if names is None:
            modes = range(1, len(features) + 1)
            names = [f"Mode {m}" for m in modes] if len(modes) > 1 else ["Feature"]
            names = [n if a.dim is None else str(a.dim) for n, a in zip(names, axes, strict=True)]
        if isinstance(names, str) or len(names) != len(features):
            raise ValueError(
                f"mode_names must hold {len(features)} names, one for each mode but "
                f"the first; got {names!r}."
            )
        self.axes_ = panels(ax, len(features), 1, (7.0, 2.8))
        for panel, factor, name, axis in zip(self.axes_, features, names, axes, strict=True):
            columns = factor[:, list(titles)]
            peaks = np.where(columns.any(axis=0), columns.max(axis=0), 1)
            is_short = len(factor) < 30
            x = _abscissae(panel, axis._replace(size=len(factor)), is_short)
            lines = panel.plot(x, columns / peaks, marker="." if is_short else None)
            panel.set_xlabel(name, **PLAIN)
            panel.set_ylabel("Weight over peak")
        legend(self.axes_[0], lines, list(titles.values()), loc="upper left", bbox_to_anchor=(1, 1))


def _pooled(column: Array, pixels: float) -> Array:
    """The largest entry in each pixel, since a whole image may not fit in memory."""
    return np.maximum.reduceat(column, range(0, len(column), math.ceil(len(column) / pixels)))


def _abscissae(panel: Any, axis: Axis, is_short: bool) -> Any:
    """Numbers or dates that are in order make a scale. Other labels go on the ticks."""
    labels, positions = axis.labels or [], np.arange(axis.size or 0)
    if axis.typed is not None or (labels and all(type(each) in (int, float) for each in labels)):
        x = np.array(axis.shown)
        if x.dtype.kind != "m" and (np.all(x[1:] > x[:-1]) or np.all(x[1:] < x[:-1])):
            return x
    panel.locator_params(axis="x", integer=True)
    if labels:
        ticks = positions[:: 1 if is_short else math.ceil(len(labels) / len(panel.get_xticks()))]
        panel.set_xticks(ticks, [str(labels[i]) for i in ticks], rotation="vertical", **PLAIN)
    return positions
