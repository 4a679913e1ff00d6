"""What `SparseNMF` and `SparseNCP` share: all but the layout of their factors."""

import functools
import math
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from skggbpl._checks import check_number
from skggbpl._data.base import in_float64
from skggbpl._data.local import float_type, is_sparse
from skggbpl._estimators import batches
from skggbpl._estimators.callbacks import CallbackSupportMixin, FitTasks, with_callbacks
from skggbpl._estimators.counterparts import naming_counterparts, refuse_foreign
from skggbpl._estimators.decoding import decode, decode_at
from skggbpl._estimators.diagnosis import warn_if_degenerate, warn_if_stream_is_degenerate
from skggbpl._estimators.formats import FORMAT_VERSION, migrated
from skggbpl._estimators.parameters import check_parameters, check_rank, zeros_are_missing
from skggbpl._estimators.progress import with_progress_bar
from skggbpl._factorisation.encoder import Encoding, encode
from skggbpl._factorisation.fit import Fit, Model, factorise
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.stream import batch
from skggbpl._factorisation.stream.state import Stream, Summary, summarise
from skggbpl._input.containers import as_array, is_dask, map_samples
from skggbpl._input.factors import Part, check_fixed, check_start, check_stored, rank_of
from skggbpl._input.labels import Labels, order_of, top_entries
from skggbpl._input.reading import Input, Reader
from skggbpl._kernels.families import family_of
from skggbpl._parallel.clock import running_clock
from skggbpl._parallel.shards import local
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
        background: bool | str = "auto",
        solver: str = "iggbpl",
        metric: PerFactor[str | Metric] = "auto",
        alpha: PerFactor[float] = 0.0,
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
        self.background = background
        self.solver = solver
        self.metric = metric
        self.alpha = alpha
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

    def transform(self, X: Any) -> Any:
        """Encode each sample on its own.

        Parameters
        ----------
        X : array-like, sparse array or Dask array
            Samples of the kind that `fit` takes.

        Returns
        -------
        array of shape (n_samples, n_components)
            Nonnegative codes; lazy for a Dask array. A budget that the samples share
            is met exactly by the training data. New data like it comes near it on average,
            or above it where the training samples were few.
        """
        features = self._features
        return self._encode(self._check_samples(X, features).array, features)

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
        return map_samples(function, codes, self._input_shape, float_type(codes.dtype))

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

    def score(self, X: Any, y: object = None) -> float:
        """One minus the squared relative error of the encoded X; higher is better.

        That is the share of the null model's loss that is explained, under the loss that was
        fitted. It rises with the rank and the budget. To choose those, use :class:`HeldOutSearch`.

        Parameters
        ----------
        X : array-like, sparse array or Dask array
            Samples of the kind that `fit` takes.
        y : ignored
            For scikit-learn's protocol.

        Returns
        -------
        float
            At most 1.
        """
        features = in_float64(self._features)
        array, reader = self._check_samples(X, features).array, self._fitted_reader(features, False)
        with team(), reader.loss(array) as loss:
            value = loss.value([encode(loss, features, self._encoding), *features], exactly=True)
            return 1 - value / (loss.null_value or 1 / 2)

    def top_features(
        self, n: int = 10, feature_names: ArrayLike | None = None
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

        Returns
        -------
        list of dict
            For each component, its features and their weights, the largest first.
        """
        check_is_fitted(self)
        check_number("n", n, at_least=1, integer=True)
        names = self._labels if feature_names is None else np.ravel(feature_names).tolist()
        return top_entries(self.components_, n, names)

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
        self, X: Any, y: object, start: list[Part] | None, *fixed: Any, is_batch: bool = False
    ) -> Any:
        """Fit, and return the codes. `fixed` holds the components and the modes to keep."""
        with running_clock() as clock:
            data = Input.of(X)
            shape = (data.array.shape[0], *self._sample_shape(data.array))
            fitted = getattr(self, "n_components_", None) if self.warm_start else None
            implied = rank_of(start) if start else fitted
            rank = check_rank(self.n_components, math.prod(shape[1:]), implied)
            given = self._start(start, data, any(each is not None for each in fixed), shape, rank)
            columns = check_fixed(given, *fixed, rank=rank) if given else None
            settings = check_parameters(self, shape, not data.is_lazy, rank, columns)
            settings = batches.for_first_batch(settings, data) if is_batch else settings
            rng, tasks = self._generator(), FitTasks(self, data.array if X is data else X, y)

            def watch(
                problem: CPProblem, states: States, close: Callable[[State], Model]
            ) -> States:
                if self.verbose:
                    name = type(self).__name__
                    states = with_progress_bar(problem, states, name, self.max_iter)
                return tasks.one_start(states, lambda state: self._attributes(close(state)))

            with (
                team(_work(shape, rank)),
                self._reader(settings.family.beta, shape[1:], True).loss(data.array, clock) as loss,
                self._all_or_nothing(),
                tasks.whole_fit(),
            ):
                validate_data(self, X, skip_check_array=True, ensure_2d=False)
                self.n_features_in_, self._input_shape = math.prod(shape[1:]), data.array.shape[1:]
                self._labels = data.labels(1)
                fit = factorise(loss, settings, given, rng, clock, watch)
                self._keep(fit)
                model = fit.model
                if is_batch:  # it need not show all that the stream holds
                    problem = CPProblem(loss, model.constraints, settings.alphas)
                    self._stream = batch.begin(problem, model.features, model.summary)
                else:
                    settings.stopping.warn_if_unmet(fit.run.stop_reason, ConvergenceWarning)
                    warn_if_degenerate(loss, fit, settings, given is not None)
        return self._encode(data.array, model.features) if data.is_lazy else model.factors[0]

    def _partial_fit(self, X: Any, y: object, start: list[Part] | None, *fixed: Any) -> None:
        if not hasattr(self, "n_components_"):
            self._fit(X, y, start, *fixed, is_batch=True)
            return
        features, summary, encoding = self._features, self._summary, self._encoding
        array = batches.in_memory(self._check_samples(X, features))
        if float_type(array.dtype) != features[0].dtype:
            array = array.astype(features[0].dtype)
        settings = batches.for_later_batch(self, array.shape[0], features, encoding, summary)
        with (
            team(_work(array.shape, settings.rank)),
            self._fitted_reader(features, True).loss(array) as loss,
            self._all_or_nothing(),
        ):
            problem = CPProblem(loss, settings.constraints, settings.alphas)
            if not summary:  # an older model has none, so the batch stands in for its samples
                codes = encode(loss, features, encoding)
                summary = summarise(problem, codes, np.arange(problem.rank))
            stream = self._stream or batch.begin(problem, features, summary)
            learnt = batch.learn(problem, settings.solver.gamma, features, encoding, stream)
            self.__dict__.update(self._factor_attributes(None, learnt.features))
            self.__dict__.update(batches.attributes(problem, learnt))
            warn_if_stream_is_degenerate(learnt, stream["n_samples"], problem.constraints)

    def _keep(self, fit: Fit) -> None:
        self.__dict__.update(self._attributes(fit.model))
        self.history_, self.stop_reason_ = fit.run.history, fit.run.stop_reason
        self.n_iter_ = len(self.history_["objective"])
        for name, value in [("sparsity_path_", fit.path), ("component_stability_", fit.stability)]:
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
            "max_nonzeros_": tuple(each.max_nonzeros for each in model.constraints),
            "background_": bool(model.encoding["background"]),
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

    def _reader(self, beta: float, shape: tuple[int, ...], learns: bool) -> Reader:
        zeros = zeros_are_missing(self.missing_values)
        return Reader(family_of(beta), shape, self.allow_negative, zeros, learns)

    def _fitted_reader(self, features: list[Array], learns: bool) -> Reader:
        return self._reader(self._encoding["beta"], _shape_of(features), learns)

    def _check_codes(self, X: Any) -> Any:
        check_is_fitted(self)
        codes = as_array(X)
        if codes.shape[1:] != (self.n_components_,):
            raise ValueError(
                f"X must hold codes of shape (n_samples, {self.n_components_}); got {codes.shape}."
            )
        return codes

    def _check_samples(self, X: Any, features: list[Array]) -> Input:
        data, shape = Input.of(X), _shape_of(features)
        validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)
        array = data.array
        if array.shape[1:] not in (shape, (self.n_features_in_,)):
            raise ValueError(
                f"X has {math.prod(array.shape[1:])} features, but {type(self).__name__} "
                f"is expecting {self.n_features_in_} features as input, in samples of "
                f"shape {shape}; got samples of shape {array.shape[1:]}."
            )
        return data.in_order(self._labels)

    def _encode(self, X: Any, features: list[Array]) -> Any:
        # A lazy result must not follow later changes to the estimator.
        reader = self._fitted_reader(features, False)
        function = functools.partial(_encode, features, self._encoding, reader)
        shape, dtype = (self.n_components_,), float_type(X.dtype)
        if is_dask(X):  # Dask's threads are at work already
            return map_samples(function, X, shape, dtype)
        with team(_work(X.shape, self.n_components_)):
            return function(X)


def _work(shape: tuple[int, ...], rank: int) -> int:
    return math.prod(shape) * rank + (sum(shape) + rank) * rank**2


def _shape_of(features: Sequence[Array]) -> tuple[int, ...]:
    return tuple(len(factor) for factor in features)


def _encode(features: list[Array], encoding: Encoding, reader: Reader, X: Any) -> Array:
    with reader.loss(X) as loss:
        return local(encode(loss, features, encoding))
