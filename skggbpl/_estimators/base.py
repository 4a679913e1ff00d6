"""What `SparseNMF` and `SparseNCP` share: all but the layout of their factors."""

import copy
import functools
import math
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from skggbpl._checks import check_number, check_option, warn
from skggbpl._data.algebra import column_sums
from skggbpl._data.base import in_float64
from skggbpl._data.local import float_type, is_sparse
from skggbpl._data.weighing import Weighted
from skggbpl._estimators import batches
from skggbpl._estimators.callbacks import CallbackSupportMixin, FitTasks, with_callbacks
from skggbpl._estimators.counterparts import naming_counterparts, refuse_foreign
from skggbpl._estimators.decoding import decode, decode_at
from skggbpl._estimators.diagnosis import (
    DegenerateFitWarning,
    warn_if_degenerate,
    warn_if_stream_is_degenerate,
)
from skggbpl._estimators.fitted import Fitted
from skggbpl._estimators.formats import FORMAT_VERSION, migrated
from skggbpl._estimators.parameters import check_parameters, check_rank, zeros_are_missing
from skggbpl._estimators.progress import with_progress_bar
from skggbpl._estimators.ranking import relevance, top_entries
from skggbpl._estimators.robust import fit_robustly
from skggbpl._factorisation.encoder import Encoding, encode
from skggbpl._factorisation.fit import Fit, Model, factorise
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.noise.dispersion import variance_ratios
from skggbpl._factorisation.search.base import Search
from skggbpl._factorisation.stream import batch
from skggbpl._factorisation.stream.state import Stream, Summary, summarise
from skggbpl._input.containers import as_array, is_dask, map_samples
from skggbpl._input.factors import Part, as_matrix, check_fixed, check_start, check_stored, rank_of
from skggbpl._input.labels import Labels, order_of
from skggbpl._input.reading import Input, Reader
from skggbpl._kernels.families import Family, family_of
from skggbpl._parallel.clock import running_clock
from skggbpl._parallel.threads import team
from skggbpl._solver.iteration import State, States
from skggbpl._solver.metrics import Metric
from skggbpl._typing import Array

T = TypeVar("T")
PerFactor: TypeAlias = T | Sequence[T]


class SparseFactorisation(
    CallbackSupportMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
    BaseEstimator,
    metaclass=ABCMeta,
):
    n_components_: int
    components_: Array
    _encoding: Encoding
    _summary: Summary | None
    _stream: Stream | None
    _pearson_sums: Array | None  # for a dispersion "per-feature"
    _spike_bar: float
    _labels: Labels
    _input_shape: tuple[int, ...]

    @naming_counterparts
    def __init__(
        self,
        n_components: int | str | None = 10,
        *,
        sparsity: PerFactor[float | str | None] = 0.3,
        max_nonzeros: PerFactor[int | None] = None,
        sparsity_scope: PerFactor[str] = "factor",
        sparsity_tol: float = 0.05,
        beta_loss: str | float = "frobenius",
        dispersion: float | str = 0,
        robust: bool = False,
        background: bool | str = "auto",
        solver: str = "iggbpl",
        metric: PerFactor[str | Metric] = "auto",
        alpha: PerFactor[float] = 0.0,
        shrink_to: str = "zero",
        anchored: bool = False,
        init: str | None = "auto",
        n_init: int = 1,
        max_iter: int = 500,
        tol: float = 1e-4,
        t_max: float | None = None,
        gamma: float = 1.01,
        allow_negative: bool = False,
        missing_values: float = np.nan,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.sparsity = sparsity
        self.max_nonzeros = max_nonzeros
        self.sparsity_scope = sparsity_scope
        self.sparsity_tol = sparsity_tol
        self.beta_loss = beta_loss
        self.dispersion = dispersion
        self.robust = robust
        self.background = background
        self.solver = solver
        self.metric = metric
        self.alpha = alpha
        self.shrink_to = shrink_to
        self.anchored = anchored
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.t_max = t_max
        self.gamma = gamma
        self.allow_negative = allow_negative
        self.missing_values = missing_values
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    @abstractmethod
    def _sample_shape(self, X: Any) -> tuple[int, ...]:
        """The shape in which `fit` reads a sample of X."""

    @abstractmethod
    def _factor_attributes(self, codes: Array | None, features: list[Array]) -> dict[str, Any]:
        """The fitted attributes that hold the factors."""

    @abstractmethod
    def _stored_features(self) -> list[Any]:
        """What the attributes hold for all modes but the first. A user may have changed it."""

    @property
    def _features(self) -> list[Array]:
        """Checked copies of those factors."""
        check_is_fitted(self, "n_components_")
        return check_stored(self._stored_features(), self._input_shape, self._encoding)

    @naming_counterparts
    def transform(self, X: Any, *, weights: Any = None) -> Any:
        """Encode each sample on its own.

        Parameters
        ----------
        X : array-like, sparse array or Dask array
            Samples of the kind that `fit` takes.
        weights : array-like, sparse array, Dask array or None, default=None
            For these samples, as in `fit`. Those that `fit` had are not remembered.

        Returns
        -------
        array of shape (n_samples, n_components)
            Nonnegative codes; lazy for a Dask array. A budget that the samples share
            is met exactly by the training data. New data like it comes near it on average,
            or above it where the training samples were few.
        """
        features = self._features
        return self._encode(self._check_samples(X, weights, features), features)

    @naming_counterparts
    def proportions(self, X: Any, *, weights: Any = None) -> Any:
        """The share of each sample that each component accounts for.

        That is the component's part of the sum of the sample's model. Under the negative binomial,
        where the model need not add up to the counts, each count is shared out instead.

        Parameters
        ----------
        X : array-like, sparse array or Dask array
            Samples of the kind that `fit` takes.
        weights : array-like, sparse array, Dask array or None, default=None
            For finding the codes, as in `transform`.

        Returns
        -------
        array of shape (n_samples, n_components)
            Each row sums to 1, or is 0 if its code is. Lazy for a Dask array.
        """
        features = self._features
        data = self._check_samples(X, weights, features)
        return self._by_sample(self._fitted(features, learns=False).proportions, data)

    def inverse_transform(self, X: Any) -> Any:
        """Rebuild samples from their codes, missing cells included.

        Parameters
        ----------
        X : array-like or Dask array of shape (n_samples, n_components)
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
        X : array-like or Dask array of shape (n_samples, n_components)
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
            For these samples, as in `fit`. Those that `fit` had are not remembered.

        Returns
        -------
        float
            At most 1.
        """
        features = in_float64(self._features)
        values = self._check_samples(X, weights, features).values
        with team(), self._fitted(features, learns=False).loss(values) as loss:
            value = loss.value([encode(loss, features, self._encoding), *features], exactly=True)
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
        by : {"weight", "relevance"}, default="weight"
            Relevance is ``p * log(p / f)``, where p is the feature's share of the component and f
            its share of the whole model. It passes over the words that all topics have.

        Returns
        -------
        list of dict
            For each component, its features and their weights or relevances, the largest first.
        """
        check_is_fitted(self)
        check_number("n", n, at_least=1, integer=True)
        names = self._labels if feature_names is None else np.ravel(feature_names).tolist()
        check_option("by", by, ["weight", "relevance"])
        components = scores = as_matrix(self.components_)
        if by == "relevance":
            scores = relevance(components, self._masses())
        return top_entries(components, scores, n, names)

    def _masses(self) -> Array:
        """In proportion to the sum of each component's part of the model."""
        summary = self._stream["overall"] if self._stream else self._summary
        sums = summary["sums"] if summary else np.ones(self.n_components_)
        return np.prod([sums, *map(column_sums, self._features)], axis=0)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def set_params(self, **params: Any) -> Self:
        """Set parameters by name, as for any scikit-learn estimator."""
        refuse_foreign(self, params, ValueError)
        return super().set_params(**params)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        is_squared = self.beta_loss in ("frobenius", 2)
        tags.input_tags.positive_only = not (self.allow_negative and is_squared)
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @with_callbacks
    def _fit(
        self,
        X: Any,
        y: object,
        weights: Any,
        start: list[Part] | None,
        *fixed: Any,
        is_batch: bool = False,
    ) -> Any:
        """Fit, and return the codes. `fixed` holds the components and the modes to keep."""
        with running_clock() as clock:
            data = Input.of(X, weights)
            shape = (data.array.shape[0], *self._sample_shape(data.array))
            fitted = getattr(self, "n_components_", None) if self.warm_start else None
            implied = rank_of(start) if start else fitted
            rank = check_rank(self.n_components, math.prod(shape[1:]), implied)
            given = self._start(start, data, any(each is not None for each in fixed), shape, rank)
            if start and isinstance(self.n_components, str) and self.n_components == "infer":
                raise ValueError(
                    "n_components='infer' cannot take a start, which has a rank already. Set "
                    "n_components='auto' to use that rank."
                )
            columns = check_fixed(given, *fixed, rank=rank) if given else None
            if given and start is None and all(each is None for each in fixed):  # a warm start
                columns = batches.held_fixed([f for f in given if f is not None], self._summary)
            self._warn_of_stored_zeros(data)
            settings = check_parameters(self, shape, not data.is_lazy, implied, columns)
            settings = batches.for_first_batch(settings, data) if is_batch else settings
            rng, tasks = self._generator(), FitTasks(self, data.array if X is data else X, y)

            def watch(search: Search, states: States, close: Callable[[State], Model]) -> States:
                if self.verbose:
                    states = with_progress_bar(search, states, type(self).__name__, self.max_iter)
                return tasks.one_start(states, lambda state: self._attributes(close(state)))

            def fit_to(loss: Loss) -> Fit:
                draws = copy.deepcopy(rng) if self.robust else rng  # each refit starts alike
                return factorise(loss, settings, given, draws, clock, watch)

            with team(_work(shape, rank)), self._all_or_nothing(), ExitStack() as stack:
                self._pearson_sums, self._spike_bar = None, math.inf
                if settings.dispersion == "per-feature":
                    self._pearson_sums = self._reader(settings.family, shape[1:]).pearson_sums(data)
                reader = self._reader(settings.family, shape[1:], self._pearson_sums)
                loss = stack.enter_context(reader.loss(data.values, clock))
                with tasks.whole_fit():
                    validate_data(self, X, skip_check_array=True, ensure_2d=False)
                    self.n_features_in_ = math.prod(shape[1:])
                    self._input_shape, self._labels = data.array.shape[1:], data.labels(1)
                    fit, hidden = fit_to(loss), None
                    del loss
                    if self.robust:
                        without = functools.partial(fit_robustly, fit_to, reader, data.values)
                        fit, hidden, self._spike_bar = without(fit, clock, stack)
                    self._keep(fit, hidden)
                    model = fit.model
                    if is_batch:  # it need not show all that the stream holds
                        self._stream = batch.begin(
                            fit.problem, model.features, model.summary, self.relative_error_
                        )
                    else:
                        settings.stopping.warn_if_unmet(fit.run.stop_reason, ConvergenceWarning)
                        warn_if_degenerate(fit, given is not None)
        is_encoded = not data.is_lazy and (hidden is None or not hidden.size)
        return model.factors[0] if is_encoded else self._encode(data, model.features)

    def _partial_fit(
        self, X: Any, y: object, weights: Any, start: list[Part] | None, *fixed: Any
    ) -> None:
        if not hasattr(self, "n_components_"):
            self._fit(X, y, weights, start, *fixed, is_batch=True)
            return
        features, summary, encoding = self._features, self._summary, self._encoding
        batches.check_in_memory(data := self._check_samples(X, weights, features))
        if data.dtype != features[0].dtype:
            data = replace(data, array=data.array.astype(features[0].dtype))
        if start is not None or any(each is not None for each in fixed):
            shape, rank = (data.array.shape[0], *_shape_of(features)), self.n_components_
            given = [None, *features] if start is None else check_start(start, data, shape, rank)
            wanted = check_fixed(given, *fixed, rank=rank)
            batches.warn_if_ignored(wanted, batches.held_fixed(features, summary))
        settings = batches.for_later_batch(self, data.array.shape[0], features, encoding, summary)
        with team(_work(data.array.shape, settings.rank)), self._all_or_nothing():
            if self._pearson_sums is not None:
                sums = self._reader(settings.family, _shape_of(features)).pearson_sums(data)
                self._pearson_sums = self._pearson_sums + sums
                self.dispersion_ = self._dispersion(encoding, features)
            fitted = self._fitted(features, learns=True)
            hidden = fitted.spikes(data.values)
            with fitted.reader.loss(data.values, hidden=hidden) as loss:
                problem = settings.problem(loss)
                if not summary:  # an older model has none, so the batch stands in for its samples
                    codes = encode(loss, features, encoding)
                    summary = summarise(problem, codes, np.arange(problem.rank))
                stream = self._stream or batch.begin(
                    problem, features, summary, self.relative_error_
                )
                learnt = batch.learn(problem, settings.solver.gamma, features, encoding, stream)
                self.__dict__.update(self._factor_attributes(None, learnt.features))
                self.__dict__.update(batches.attributes(self, problem, learnt))
            if self.robust:
                self.outliers_ = tuple(hidden)
            warn_if_stream_is_degenerate(learnt, stream, problem)

    def _keep(self, fit: Fit, hidden: Array | None) -> None:
        self.__dict__.update(self._attributes(fit.model))
        self.history_, self.stop_reason_ = fit.run.history, fit.run.stop_reason
        self.n_iter_ = len(self.history_["objective"])
        prices = [constraint.prices for constraint in fit.model.constraints]
        optional = {
            "sparsity_path_": fit.path,
            "component_stability_": fit.stability,
            "rank_path_": fit.verdict.path if fit.verdict else None,
            "prices_": np.array(prices) if fit.settings.has_prices else None,
            "outliers_": None if hidden is None else tuple(hidden),
        }
        for name, value in optional.items():
            if value is None:
                self.__dict__.pop(name, None)
            else:
                setattr(self, name, value)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _generator(self) -> np.random.Generator:
        if isinstance(self.random_state, np.random.Generator):
            return self.random_state
        try:
            return np.random.default_rng(check_random_state(self.random_state).randint(2**31))
        except ValueError as error:
            raise ValueError(f"random_state is not valid: {error}") from None

    def _start(
        self, start: list[Part] | None, X: Input, is_fixed: bool, shape: tuple[int, ...], rank: int
    ) -> list[Array | None] | None:
        """The factors to begin from, unless they are to be drawn."""
        if start is not None:
            if self.init not in (None, "auto", "custom"):
                raise ValueError(
                    f"A start was passed to fit, but init={self.init!r}. Set init='custom', or "
                    "leave it at its default."
                )
            return check_start(start, X, shape, rank)
        if self.warm_start and hasattr(self, "n_components_"):
            features = [factor.astype(X.dtype) for factor in self._features]
            if (fitted := (self.n_components_, _shape_of(features))) != (rank, shape[1:]):
                raise ValueError(
                    f"warm_start needs the fitted n_components and sample shape, {fitted}; "
                    f"got {rank, shape[1:]}. Set warm_start=False to start anew."
                )
            if len(features) == 1 and (labels := X.labels(1)):
                features[0] = features[0][order_of(labels, self._labels) or slice(None)]
            return [None, *features]
        if is_fixed or (isinstance(self.init, str) and self.init == "custom"):
            raise ValueError(
                "init='custom', fixed_components and fixed_modes need a start: pass W "
                "and H to SparseNMF.fit, or factors to SparseNCP.fit."
            )
        return None

    def _attributes(self, model: Model) -> dict[str, Any]:
        codes, features = model.factors[0], model.features
        return {
            **self._factor_attributes(codes if isinstance(codes, np.ndarray) else None, features),
            "n_components_": len(model.shares),
            "max_nonzeros_": model.max_nonzeros,
            "background_": bool(model.encoding["background"]),
            "dispersion_": self._dispersion(model.encoding, features),
            "component_shares_": model.shares,
            "reconstruction_err_": math.sqrt(2 * model.loss),
            "relative_error_": model.relative_error,
            "objective_": model.objective,
            "n_samples_seen_": model.summary["n_samples"],
            "_encoding": model.encoding,
            "_summary": model.summary,
            "_stream": None,
            "_format_version": FORMAT_VERSION,
        }

    def _dispersion(self, encoding: Encoding, features: list[Array]) -> Array | float:
        if self._pearson_sums is None:
            return encoding["dispersion"]
        return variance_ratios(self._pearson_sums).reshape(_shape_of(features))

    def _reader(
        self, family: Family, shape: tuple[int, ...], sums: Array | None = None, learns: bool = True
    ) -> Reader:
        zeros = zeros_are_missing(self.missing_values)
        ratios = None if sums is None else variance_ratios(sums)
        return Reader(family, shape, self.allow_negative, zeros, learns, ratios)

    def _fitted(self, features: list[Array], learns: bool) -> Fitted:
        family = family_of(self._encoding["beta"], self._encoding["dispersion"])
        reader = self._reader(family, _shape_of(features), self._pearson_sums, learns)
        return Fitted(features, self._encoding, reader, self._spike_bar)

    def _check_codes(self, X: Any) -> Any:
        check_is_fitted(self)
        codes = as_array(X)
        if codes.shape[1:] != (self.n_components_,):
            raise ValueError(
                f"X must hold codes of shape (n_samples, {self.n_components_}); got {codes.shape}."
            )
        return codes

    def _check_samples(self, X: Any, weights: Any, features: list[Array]) -> Input:
        data, shape = Input.of(X, weights, self._labels), _shape_of(features)
        validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)
        array = data.array
        if array.shape[1:] not in (shape, (self.n_features_in_,)):
            raise ValueError(
                f"X has {math.prod(array.shape[1:])} features, but {type(self).__name__} "
                f"is expecting {self.n_features_in_} features as input, in samples of "
                f"shape {shape}; got samples of shape {array.shape[1:]}."
            )
        self._warn_of_stored_zeros(data)
        return data.in_order(self._labels)

    def _warn_of_stored_zeros(self, X: Input) -> None:
        if zeros_are_missing(self.missing_values) and (count := X.n_stored_zeros):
            warn(
                f"X stores {count:,} zeros, which missing_values=0 leaves out like the rest. If "
                "they are observed, leave missing_values at NaN, and pass sparse weights that are "
                "1 wherever X stores a value. If not, call X.eliminate_zeros().",
                DegenerateFitWarning,
            )

    def _encode(self, X: Input, features: list[Array]) -> Any:
        return self._by_sample(self._fitted(features, learns=False).encode, X)

    def _by_sample(self, function: Callable[[Weighted], Array], X: Input) -> Any:
        if X.is_lazy:  # Dask's threads are at work already
            return map_samples(function, X.values, (self.n_components_,), X.dtype)
        with team(_work(X.array.shape, self.n_components_)):
            return function(X.values)


def _work(shape: tuple[int, ...], rank: int) -> int:
    return math.prod(shape) * rank + (sum(shape) + rank) * rank**2


def _shape_of(features: Sequence[Array]) -> tuple[int, ...]:
    return tuple(len(factor) for factor in features)
