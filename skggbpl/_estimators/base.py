"""What `SparseNMF` and `SparseNCP` share: their parameters, and how they are fitted."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from scipy.sparse import csr_array
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import validate_data

from skggbpl._estimators import batches
from skggbpl._estimators.callbacks import CallbackSupportMixin, FitTasks, with_callbacks
from skggbpl._estimators.counterparts import naming_counterparts, refuse_foreign
from skggbpl._estimators.diagnosis import (
    warn_if_degenerate,
    warn_if_misread,
    warn_if_spikes_recur,
    warn_if_stream_is_degenerate,
)
from skggbpl._estimators.formats import FORMAT_VERSION, migrated, packed, unpacked
from skggbpl._estimators.model import FittedModel, for_output, shape_of, work_of
from skggbpl._estimators.parameters import check_parameters, check_rank, with_targets
from skggbpl._factorisation.encoder import Encoding, encode, reordered, usual_weight
from skggbpl._factorisation.fit import factorise
from skggbpl._factorisation.model import Fit, Model
from skggbpl._factorisation.noise.dispersion import having_seen
from skggbpl._factorisation.reader import variance_ratios
from skggbpl._factorisation.settings import Settings
from skggbpl._factorisation.stream import batch
from skggbpl._factorisation.stream.state import summarise
from skggbpl._input.factors import (
    Part,
    check_fixed,
    check_start,
    marks_of,
    matched_start,
    names_of,
    rank_of,
)
from skggbpl._input.labels import by_mode, stored
from skggbpl._input.matching import orders_of_labels
from skggbpl._input.reading import Input
from skggbpl._parallel.clock import Deadline, running_clock
from skggbpl._parallel.threads import team
from skggbpl._progress import showing
from skggbpl._solver.driver import warn_if_unconverged
from skggbpl._solver.iteration import State, States
from skggbpl._solver.metrics import Metric
from skggbpl._typing import Array

T = TypeVar("T")
PerFactor: TypeAlias = T | Sequence[T]


class SparseFactorisation(CallbackSupportMixin, FittedModel):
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
        alpha: PerFactor[float | str] = 0.0,
        shrink_to: str = "zero",
        anchored: bool = False,
        target_weight: float = 0.0,
        init: str | None = "auto",
        n_init: int = 1,
        max_iter: int = 500,
        tol: float = 1e-4,
        t_max: float | None = None,
        gamma: float = 1.01,
        allow_negative: bool = False,
        missing_values: float = np.nan,
        sparse_output: bool = False,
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
        self.target_weight = target_weight
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.t_max = t_max
        self.gamma = gamma
        self.allow_negative = allow_negative
        self.missing_values = missing_values
        self.sparse_output = sparse_output
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    @abstractmethod
    def _sample_shape(self, X: Any) -> tuple[int, ...]:
        """The shape in which `fit` reads a sample of X."""

    @abstractmethod
    def _factor_attributes(self, codes: Array | None, features: list[Array]) -> dict[str, Any]:
        """The fitted attributes that hold the factors."""

    def set_params(self, **params: Any) -> Self:
        """Set parameters by name, as for any scikit-learn estimator."""
        refuse_foreign(self, params, ValueError)
        return super().set_params(**params)

    def __getstate__(self) -> dict[str, Any]:
        return packed(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(unpacked(state), SparseFactorisation))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        is_squared = self.beta_loss in ("frobenius", 2)
        tags.input_tags.positive_only = not (self.allow_negative and is_squared)
        tags.target_tags.required = bool(self.target_weight)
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
            fitted = getattr(self, "n_components_", None) if self.warm_start else None
            data = Input.of(X, weights, self._wanted if fitted and start is None else ())
            shape = (data.array.shape[0], *self._sample_shape(data.array))
            start = None if start is None else matched_start(start, data, shape)
            implied = rank_of(start) if start else fitted
            rank = check_rank(self.n_components, math.prod(shape[1:]), implied)
            given = self._start(start, data, any(each is not None for each in fixed), shape, rank)
            if start and isinstance(self.n_components, str) and self.n_components == "infer":
                raise ValueError(
                    "n_components='infer' cannot take a start, which has a rank already. Set "
                    "n_components='auto' to use that rank."
                )
            columns = check_fixed(given, *fixed, rank=rank) if given else None
            names = names_of(start, columns) if start and columns else {}
            if given and start is None:  # a warm start
                if all(each is None for each in fixed):
                    features = [factor for factor in given if factor is not None]
                    columns = batches.held_fixed(features, self._summary, self._order)
                held = [each.columns for each in (columns or {}).values()]
                names = {j: n for j, n in self._known_names.items() if any(h[j] for h in held)}
            self._warn_of_stored_zeros(data)
            settings = check_parameters(self, shape, not data.is_lazy, implied, columns)
            settings = batches.for_first_batch(settings, data) if is_batch else settings
            settings = with_targets(settings, y, shape[0], is_batch)
            rng, tasks = self._generator(), FitTasks(self, data.array if X is data else X, y)
            deadline = Deadline(clock, self.t_max or math.inf)

            def watch(states: States, model_at: Callable[[State], Model]) -> States:
                return tasks.one_start(states, lambda state: self._attributes(model_at(state)))

            bar = showing(type(self).__name__, self.max_iter) if self.verbose else nullcontext()
            with team(work_of(shape, rank)), self._all_or_nothing(), bar, tasks.whole_fit():
                validate_data(self, X, skip_check_array=True, ensure_2d=False)
                self.n_features_in_ = math.prod(shape[1:])
                self._input_shape, self._names = data.array.shape[1:], names
                self._axes = stored(data.axes, with_samples=False)
                with factorise(data.values, settings, given, rng, deadline, watch) as fit:
                    self._keep(fit, settings)
                    if self._stored_codes() is not None:
                        self._axes = stored(data.axes, with_samples=True)
                    self._needs_weights = data.weighs_within_samples
                    if data.weights is not None:
                        own = self._fitted(fit.model.features, learns=False).reader.feature_weights
                        self._usual_weight = usual_weight(fit.problem, fit.model.factors, own)
                    if fit.spikes is not None:
                        warn_if_spikes_recur(fit.spikes, shape[1:])
                    if is_batch:  # it need not show all that the stream holds
                        warn_if_misread(data.values, fit, settings)
                        model = fit.model
                        self._stream = batch.begin(
                            fit.problem, model.features, model.summary, model.relative_error
                        )
                    else:
                        warn_if_unconverged(self.stop_reason_, self.max_iter, self.tol)
                        warn_if_degenerate(data.values, fit, settings, bool(given), deadline)
        if data.is_lazy:
            return self._encode(data, fit.model.features)
        codes = fit.model.factors[0]
        return csr_array(codes) if self.sparse_output else for_output(self, codes, X, self)

    def _partial_fit(
        self, X: Any, y: object, weights: Any, start: list[Part] | None, *fixed: Any
    ) -> None:
        if not hasattr(self, "n_components_"):
            self._fit(X, y, weights, start, *fixed, is_batch=True)
            return
        # A user may have reordered the components, but the running sums are in the fitted order.
        as_stored, order = self._features, self._order
        features = [reordered(factor, np.argsort(order)) for factor in as_stored]
        summary, encoding = self._summary, self._encoding
        batches.check_in_memory(data := self._check_samples(X, weights, shape_of(features)))
        if data.dtype != features[0].dtype:
            data = replace(data, array=data.array.astype(features[0].dtype))
        if start is not None or any(each is not None for each in fixed):
            shape, rank = (data.array.shape[0], *shape_of(features)), self.n_components_
            given: list[Array | None] = [None, *features]
            if start is not None:
                given = check_start(matched_start(start, data, shape), data, shape, rank)
            wanted = check_fixed(given, *fixed, rank=rank)
            batches.warn_if_ignored(wanted, batches.held_fixed(features, summary))
        settings = batches.for_later_batch(self, data.array.shape[0], features, encoding, summary)
        settings = with_targets(settings, y, data.array.shape[0], is_batch=True)
        with team(work_of(data.array.shape, settings.rank)), self._all_or_nothing():
            fitted = self._fitted(as_stored, learns=True)
            reader, hidden = fitted.reader, fitted.spikes(data.values)
            values = reader.without(data.values, hidden)
            if self._pearson_sums is not None:
                reader = having_seen(reader, values)
                self.__dict__.update(_dispersion(reader.pearson_sums, encoding, features))
            with reader.loss(values) as loss:
                problem = settings.problem(loss)
                if not summary:  # an older model has none, so the batch stands in for its samples
                    codes = encode(loss, features, encoding)
                    summary = summarise(problem, codes, np.arange(problem.rank))
                stream = self._stream or batch.begin(
                    problem, features, summary, self.relative_error_
                )
                learnt = batch.learn(problem, settings.solver.gamma, features, encoding, stream)
                features = [reordered(factor, order) for factor in learnt.features]
                self.__dict__.update(self._factor_attributes(None, features))
                self._marks, self._axes = marks_of(learnt.features), stored(self._wanted, False)
                self._needs_weights |= data.weighs_within_samples
                self.__dict__.update(batches.attributes(self, problem, learnt))
                self.component_shares_ = learnt.shares[order]
            if self.robust:
                self.outliers_ = tuple(hidden)
                warn_if_spikes_recur(hidden, shape_of(features))
            warn_if_stream_is_degenerate(learnt, stream, problem, settings)

    def _keep(self, fit: Fit, settings: Settings) -> None:
        self.__dict__.update(self._attributes(fit.model), _screen=fit.screen)
        self.history_, self.stop_reason_ = fit.run.history, fit.run.stop_reason
        self.n_iter_ = len(self.history_["objective"])
        optional = {
            "sparsity_path_": fit.path and fit.path.tried,
            "component_stability_": fit.stability,
            "rank_path_": fit.rank_estimate and fit.rank_estimate.path,
            "prices_": fit.model.penalties if settings.has_penalties else None,
            "outliers_": None if fit.spikes is None else tuple(fit.spikes),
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
            if (fitted := (self.n_components_, shape_of(features))) != (rank, shape[1:]):
                raise ValueError(
                    f"warm_start needs the fitted n_components and sample shape, {fitted}; "
                    f"got {rank, shape[1:]}. Set warm_start=False to start anew."
                )
            axes, wanted = by_mode(X.axes, len(shape)), by_mode(self._wanted, len(shape))
            for mode, order in orders_of_labels("X", axes, wanted).items():
                features[mode - 1] = features[mode - 1][np.argsort(order)]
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
            "alpha_": model.alphas,
            "background_": model.has_background,
            **_dispersion(model.pearson_sums, model.encoding, features),
            "component_shares_": model.shares,
            "reconstruction_err_": math.sqrt(2 * model.loss),
            "relative_error_": model.relative_error,
            "objective_": model.objective,
            "n_samples_seen_": model.summary["n_samples"],
            "_encoding": model.encoding,
            "_summary": model.summary,
            "_stream": None,
            "_screen": None,
            "_needs_weights": False,
            "_usual_weight": 1.0,
            "_marks": marks_of(features),
            "_format_version": FORMAT_VERSION,
        }


def _dispersion(sums: Array | None, encoding: Encoding, features: list[Array]) -> dict[str, Any]:
    """The fitted attributes that hold the dispersion."""
    if sums is None:
        return {"dispersion_": encoding["dispersion"], "_pearson_sums": None}
    return {"dispersion_": variance_ratios(sums).reshape(shape_of(features)), "_pearson_sums": sums}
