"""What a fitted estimator can do. `base` adds the parameters and the fitting."""

import functools
import math
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skggbpl._checks import check_flag, check_number, check_option, warn
from skggbpl._data.algebra import column_sums
from skggbpl._data.base import in_float64
from skggbpl._data.local import float_type, is_dask, is_sparse
from skggbpl._data.weighing import Weighted
from skggbpl._estimators.counterparts import naming_counterparts
from skggbpl._estimators.decoding import decode, decode_at
from skggbpl._estimators.diagnosis import DegenerateFitWarning
from skggbpl._estimators.fitted import Fitted
from skggbpl._estimators.narrowing import can_narrow, narrowed
from skggbpl._estimators.parameters import zeros_are_missing
from skggbpl._estimators.ranking import contrast, relevance, top_entries
from skggbpl._factorisation.encoder import Encoding, encode, in_order
from skggbpl._factorisation.noise.screen import Screen
from skggbpl._factorisation.reader import Reader
from skggbpl._factorisation.stream.state import Stream, Summary
from skggbpl._input.containers import as_array, map_samples
from skggbpl._input.factors import Marks, check_shapes, checked_copies, order_by
from skggbpl._input.foreign import is_long, levels_of
from skggbpl._input.labels import Axis, by_mode, dims_of
from skggbpl._input.reading import Input
from skggbpl._kernels.families import family_of
from skggbpl._parallel.threads import team
from skggbpl._typing import Array

_FORGOTTEN = (
    "The fit had weights that vary within a sample, and these samples have none, so their codes "
    "are unlike the fit's. Pass weights here too, or weights={:.3g} if all cells count alike. In a "
    "Pipeline, turn on metadata routing, call set_fit_request(weights=True) and "
    "set_transform_request(weights=True), and pass weights to predict and score. A scorer such as "
    "scoring='r2' passes none: leave scoring=None."
)


class FittedModel(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, metaclass=ABCMeta
):
    allow_negative: bool
    missing_values: float
    sparse_output: bool
    n_features_in_: int
    n_components_: int
    components_: Array
    _encoding: Encoding
    _summary: Summary | None
    _stream: Stream | None
    _pearson_sums: Array | None  # for a dispersion "per-feature"
    _screen: Screen | float | None
    _needs_weights: bool  # which varied within a sample
    _usual_weight: float  # of a sample that comes with none
    _marks: Marks
    _axes: list[tuple[Any, ...]]  # of X, each with the fields of an `Axis`
    _names: dict[int, Hashable]  # of known components, by their fitted place
    _input_shape: tuple[int, ...]

    @abstractmethod
    def _stored_features(self) -> list[Any]:
        """What the attributes hold for all modes but the first. A user may have changed it."""

    def _stored_codes(self) -> Any:
        """What the attributes hold for the first mode, if anything."""
        return None

    @property
    def _wanted(self) -> list[Axis]:
        """The axes that new samples are matched to."""
        samples, *features = (Axis(*fields) for fields in self._axes)
        return [Axis(dim=samples.dim), *features]

    @property
    def _known_names(self) -> dict[int, Hashable]:
        """The names of known components, by their present place."""
        order = self._order.tolist() if self._names else []
        return {j: self._names[own] for j, own in enumerate(order) if own in self._names}

    @property
    def _features(self) -> list[Array]:
        """Checked copies of those factors."""
        check_is_fitted(self, "n_components_")
        check_shapes(stored := self._stored_features(), self._input_shape, self._encoding)
        return checked_copies(stored, self._encoding)

    @property
    def _order(self) -> Array:
        """Each component's fitted place, which a user may have changed too."""
        return order_by(self._marks, self._stored_features())

    @naming_counterparts
    def transform(self, X: Any, *, weights: Any = None) -> Any:
        """Encode each sample on its own.

        Parameters
        ----------
        X : array-like, sparse array or Dask array
            Samples of the kind that `fit` takes.
        weights : array-like, sparse array, Dask array or None, default=None
            For these samples, as in `fit`. Those that `fit` had are not remembered: without
            any, it warns if they varied within a sample.

        Returns
        -------
        ndarray or csr_array of shape (n_samples, n_components)
            Nonnegative codes; sparse if `sparse_output`, and lazy for a Dask array. A budget that
            the samples share is met exactly by the training data. New data like it comes near it
            on average, or above it where the training samples were few.
        """
        self._check_output()
        return for_output(self, self._encode(*self._samples_and_features(X, weights)), X, self)

    @naming_counterparts
    def proportions(self, X: Any, *, weights: Any = None, as_frame: bool = False) -> Any:
        """The share of each sample that each component accounts for.

        That is the component's part of the sum of the sample's model. Under the negative binomial,
        where the model need not add up to the counts, each count is shared out instead.

        Parameters
        ----------
        X : array-like, sparse array or Dask array
            Samples of the kind that `fit` takes.
        weights : array-like, sparse array, Dask array or None, default=None
            For finding the codes, as in `transform`.
        as_frame : bool, default=False
            Give a pandas DataFrame with the index of X, and columns as in `to_frames`. A Dask
            array is then computed.

        Returns
        -------
        array or DataFrame of shape (n_samples, n_components)
            Each row sums to 1, or is 0 if its code is. Lazy for a Dask array.
        """
        check_flag("as_frame", as_frame)
        data, features = self._samples_and_features(X, weights)
        shares = self._by_sample(self._fitted(features, learns=False).proportions, data)
        return self._frame(shares, data.axes[0].keys) if as_frame else shares

    def to_frames(self) -> dict[Hashable, Any]:
        """The factors that the model keeps, as pandas DataFrames with the labels that `fit` saw.

        Returns
        -------
        dict of DataFrame
            One a mode, with a row an index and a column a component. The keys are the dims of a
            DataArray or the levels of a Series, and else the modes' numbers. The columns are
            ``get_feature_names_out()``, but known components bear the names that they came with.
        """
        check_is_fitted(self, "n_components_")
        factors, frames = [self._stored_codes(), *self._features], {}
        axes = by_mode([Axis(*fields) for fields in self._axes], len(factors))
        for mode, (factor, axis) in enumerate(zip(factors, axes, strict=True)):
            if factor is not None:
                frame = self._frame(factor, axis.shown if axis.size == len(factor) else None)
                frame.index.name = axis.dim
                frames[mode if axis.dim is None else axis.dim] = frame
        return frames

    def _frame(self, values: Any, index: Any) -> Any:
        import pandas  # optional

        known = self._known_names
        names = [name + "_new" * (name in known.values()) for name in self.get_feature_names_out()]
        columns = [known.get(j, name) for j, name in enumerate(names)]
        frame = pandas.DataFrame(np.array(values), columns=columns)
        return frame if index is None else frame.set_axis(index.copy())

    def inverse_transform(self, X: Any) -> Any:
        """Rebuild samples from their codes, missing cells included.

        Parameters
        ----------
        X : array-like, sparse array or Dask array of shape (n_samples, n_components)
            Codes, as `transform` returns them; or one code, as a vector.

        Returns
        -------
        array
            Dense samples in the shape that `fit` saw; lazy for a Dask array. A vector
            gives one sample, with no axis of samples.
        """
        if np.ndim(X) == 1:
            row = X[None] if is_dask(X) else X.reshape(1, -1) if is_sparse(X) else [X]
            return self.inverse_transform(row)[0]
        codes = self._check_codes(X)
        function = functools.partial(decode, self._features, self._input_shape)
        return map_samples(function, Weighted(codes), self._input_shape, float_type(codes.dtype))

    def inverse_transform_at(self, X: Any, indices: Sequence[ArrayLike]) -> Array:
        """Read ``inverse_transform(X)[indices]``, without building the dense array.

        Parameters
        ----------
        X : array-like, sparse array or Dask array of shape (n_samples, n_components)
            Codes, as `transform` returns them. A Dask array is computed.
        indices : tuple of array-like of int
            The cells, as one array for each mode, samples first; ``numpy.nonzero`` and a
            ``coo_array``'s ``coords`` give that. The arrays are broadcast together.

        Returns
        -------
        ndarray
            The model's value in each of the cells.
        """
        codes = self._check_codes(X)
        return decode_at(self._features, codes.compute() if is_dask(codes) else codes, indices)

    @naming_counterparts
    def score(self, X: Any, y: object = None, *, weights: Any = None) -> float:
        """One minus the squared relative error of the encoded X; higher is better.

        That is the share of the null model's loss that is explained, under the loss that was
        fitted. It rises with the rank and the budget. To choose those, use :class:`HeldOutSearch`.

        Parameters
        ----------
        X : array-like, sparse array or Dask array
            Samples of the kind that `fit` takes.
        y : ignored
            For scikit-learn's protocol.
        weights : array-like, sparse array, Dask array or None, default=None
            For these samples, as in `fit`. Those that `fit` had are not remembered: without
            any, it warns if they varied within a sample.

        Returns
        -------
        float
            At most 1.
        """
        features = in_float64(self._features)
        values = self._check_samples(X, weights, shape_of(features)).values
        fitted = self._fitted(features, learns=False)
        with team(), fitted.loss(values) as loss:
            value = loss.value([encode(loss, features, fitted.encoding), *features], exactly=True)
            return 1 - value / (loss.null_value or 1 / 2)

    def top_features(
        self, n: int = 10, feature_names: ArrayLike | None = None, *, by: str = "weight"
    ) -> list[dict[Any, float]]:
        """The largest entries of each component, by name.

        Parameters
        ----------
        n : int, default=10
            The most features to list for a component. Zeros are never listed.
        feature_names : array-like or None, default=None
            One name a feature, such as a vectoriser's ``get_feature_names_out()``; for
            a tensor, one for each cell of a sample. By default, the columns of the
            table that `fit` saw, or else indices.
        by : {"weight", "relevance", "contrast"}, default="weight"
            Relevance is ``p * log(p / f)``, where p is the feature's share of the component and f
            its share of the whole model. It passes over the words that all topics have. Contrast
            is ``log((p + e) / (q + e))``, where q is its share of the other components, and e is 1
            over the number of features. It finds markers, such as the genes of one type of cell;
            a feature that scores below 0 is none.

        Returns
        -------
        list of dict
            For each component, its features and their scores, the largest first.
        """
        check_is_fitted(self)
        check_number("n", n, at_least=1, integer=True)
        names = self._wanted[1].labels if len(self._axes) == 2 else None
        names = names if feature_names is None else np.ravel(feature_names).tolist()
        check_option("by", by, ["weight", "relevance", "contrast"])
        rule = relevance if by == "relevance" else functools.partial(contrast, self.n_features_in_)
        score = None if by == "weight" else functools.partial(rule, *self._sums_and_masses())
        return top_entries(self._stored_features(), score, n, names)

    def _sums_and_masses(self) -> tuple[Array, Array]:
        """Each component's sum; and numbers in proportion to the sum of its part of the model."""
        summary = self._stream["overall"] if self._stream else self._summary
        sums = np.prod([*map(column_sums, self._features)], axis=0)
        return sums, sums * summary["sums"][self._order] if summary else sums

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _fitted(self, features: list[Array], learns: bool) -> Fitted:
        family = family_of(self._encoding["beta"], self._encoding["dispersion"])
        family = family._replace(caps_slope=self._encoding["caps_slope"])
        options = self.allow_negative, zeros_are_missing(self.missing_values), learns
        reader = Reader(family, shape_of(features), *options, self._pearson_sums)
        return Fitted(features, in_order(self._encoding, self._order), reader, self._screen)

    def _check_codes(self, X: Any) -> Any:
        check_is_fitted(self)
        codes = as_array(X)
        if codes.shape[1:] != (self.n_components_,):
            raise ValueError(
                f"X must hold codes of shape (n_samples, {self.n_components_}); got {codes.shape}."
            )
        return codes

    def _samples_and_features(self, X: Any, weights: Any) -> tuple[Input, list[Array]]:
        """Both, checked. For a few sparse samples, only the features that codes depend on."""
        check_is_fitted(self, "n_components_")
        first, *others = self._stored_features()
        family = family_of(self._encoding["beta"], self._encoding["dispersion"])
        is_plain = not (others or self._screen) and weights is None and self._pearson_sums is None
        if not (is_plain and can_narrow(X, first.T, family)):
            features = self._features
            return self._check_samples(X, weights, shape_of(features)), features
        check_shapes([first], self._input_shape, self._encoding)
        data = self._check_samples(X, None, first.shape[:1])
        with team(first.size):
            array, factor = narrowed(data.array, first.T, family)
        return replace(data, array=array), checked_copies([factor], self._encoding)

    def _check_samples(self, X: Any, weights: Any, shape: tuple[int, ...]) -> Input:
        if weights is None and self._needs_weights:
            warn(_FORGOTTEN.format(self._usual_weight), UserWarning)
        if weights is None and self._usual_weight != 1:
            weights = self._usual_weight
        data = Input.of(X, weights, self._wanted)
        validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)
        array = data.array
        if array.shape[1:] not in (shape, (self.n_features_in_,)):
            raise ValueError(
                f"X has {math.prod(array.shape[1:])} features, but {type(self).__name__} "
                f"is expecting {self.n_features_in_} features as input, in samples of "
                f"shape {shape}; got samples of shape {array.shape[1:]}."
            )
        self._warn_of_stored_zeros(data)
        return data.in_order(self._wanted)

    def _warn_of_stored_zeros(self, X: Input) -> None:
        if zeros_are_missing(self.missing_values) and (count := X.n_stored_zeros):
            warn(
                f"X stores {count:,} zeros, which missing_values=0 leaves out like the rest. If "
                "they are observed, leave missing_values at NaN, and pass sparse weights that are "
                "1 wherever X stores a value. If not, call X.eliminate_zeros().",
                DegenerateFitWarning,
            )

    def _encode(self, X: Input, features: list[Array]) -> Any:
        fitted = self._fitted(features, learns=False)
        if self.sparse_output:
            return self._by_sample(fitted.sparse_encoder(), X, csr_array)
        return self._by_sample(fitted.encode, X)

    def _check_output(self) -> None:
        if self.sparse_output and (kind := _output_kind(self)) != "default":
            raise ValueError(
                f"{kind.capitalize()} output does not support sparse data. Set "
                "sparse_output=False, or call set_output(transform='default')."
            )

    def _by_sample(
        self, function: Callable[[Weighted], Any], X: Input, kind: Any = np.array
    ) -> Any:
        if X.is_lazy:  # Dask's threads are at work already
            return map_samples(function, X.values, (self.n_components_,), X.dtype, kind)
        with team(work_of(X.array.shape, self.n_components_)):
            return function(X.values)


def for_output(transformer: Any, codes: Any, X: Any, model: FittedModel) -> Any:
    """Under `set_output`, scikit-learn would give the codes a long Series' index, a row a cell."""
    if not is_long(X) or _output_kind(transformer) != "pandas":
        return codes
    dims, samples = dims_of(X), model._wanted[0].dim
    index = levels_of(X)[1][dims.index(samples) if samples in dims else 0]
    return model._frame(codes, index)


def _output_kind(transformer: Any) -> str:
    own = getattr(transformer, "_sklearn_output_config", {})  # what `set_output` was told
    return own.get("transform", get_config()["transform_output"])


def work_of(shape: tuple[int, ...], rank: int) -> int:
    return math.prod(shape) * rank + (sum(shape) + rank) * rank**2


def shape_of(features: Sequence[Array]) -> tuple[int, ...]:
    return tuple(len(factor) for factor in features)
