"""Chooses parameters by the error on cells that the fit did not see."""

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy.stats import rankdata
from sklearn.base import BaseEstimator, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.model_selection import ParameterGrid
from sklearn.utils import Tags, check_random_state, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from skggbpl._checks import check_flag, check_number, warn
from skggbpl._data.base import in_float64
from skggbpl._data.holdout import held_out
from skggbpl._data.local import is_dask
from skggbpl._estimators.base import SparseFactorisation
from skggbpl._estimators.counterparts import refuse_foreign
from skggbpl._estimators.diagnosis import DegenerateFitWarning
from skggbpl._estimators.model import for_output
from skggbpl._estimators.parameters import check_family, check_parameters, zeros_are_missing
from skggbpl._factorisation.losses.cellwise import of_cells
from skggbpl._factorisation.reader import without_cells
from skggbpl._input.reading import Input
from skggbpl._typing import Array

# The share of the prediction that is the model of rank 1, where the loss needs cover.
_SMOOTHING = 0.05
_RANGES = {"n_components": (1, np.inf), "max_nonzeros": (1, np.inf), "sparsity": (0, 1)}


class HeldOutSearch(MetaEstimatorMixin, TransformerMixin, BaseEstimator):
    """Choose the rank, the budgets or any other parameter on held-out cells.

    Each candidate is fitted with some cells hidden, and scored on those by its own loss:
    one minus the squared relative error. Unlike an estimator's ``score``, this falls again
    once a model is large enough to fit noise. Wild predictions, which are far worse than none, at
    most double the loss. All candidates see the same splits. It warns if the best of three or more
    numbers is the highest or the lowest.

    Parameters
    ----------
    estimator : SparseNMF or SparseNCP
        Gives the parameters that are not searched.
    param_grid : dict or list of dict
        Lists of values by parameter name, as in ``GridSearchCV``.
    holdout : float, default=0.1
        The fraction of observed cells to hide, zeros included. Where that would be far more
        zeros than X has nonzeros, a weighted sample of them stands in.
    n_splits : int, default=3
        How many times cells are drawn.
    refit : bool, default=True
        Fit the best candidate to all of X.
    n_jobs : int or None, default=None
        How many fits run at once; -1 means one for each core.
    random_state : int, RandomState or None, default=None
        Seeds the splits. The estimator's own seeds its starts.

    Attributes
    ----------
    cv_results_ : dict
        Columns for a DataFrame, with a row a candidate: "params", "param_<name>",
        "split<k>_test_score", "mean_test_score", "std_test_score", "rank_test_score",
        "mean_train_score" and "mean_fit_time".
    best_index_ : int
        The row with the highest mean test score.
    best_params_ : dict
        Its parameters.
    best_score_ : float
        Its mean test score.
    best_estimator_ : estimator
        That candidate fitted to all of X, if `refit`.

    See Also
    --------
    HeldOutDisplay : Plots the result.

    Examples
    --------
    >>> import numpy as np
    >>> from skggbpl import HeldOutSearch, SparseNMF
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((80, 3)) ** 3 @ rng.random((3, 60)) ** 3 + rng.random((80, 60)) / 50
    >>> model = SparseNMF(sparsity=None, random_state=0)
    >>> search = HeldOutSearch(model, {"n_components": [2, 3, 8]}, random_state=0)
    >>> search.fit(X).best_params_
    {'n_components': 3}
    """

    def __init__(
        self,
        estimator: SparseFactorisation,
        param_grid: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        *,
        holdout: float = 0.1,
        n_splits: int = 3,
        refit: bool = True,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.holdout = holdout
        self.n_splits = n_splits
        self.refit = refit
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: object = None, **params: Any) -> Self:
        """Score every candidate.

        Parameters
        ----------
        X : array-like or sparse array
            What the estimator takes, held in memory. Missing cells stay missing.
        y : array-like or None, default=None
            For every ``fit`` of the estimator, which needs it if `target_weight` is above 0.
        **params
            For every ``fit`` of the estimator, such as H and ``fixed_components``. ``weights``
            count in the scores too.

        Returns
        -------
        self
        """
        refuse_foreign(self, params, TypeError)
        data = Input.of(X, params.get("weights"))
        others = {name: value for name, value in params.items() if name != "weights"} | {"y": y}
        grid = list(ParameterGrid(self.param_grid))
        candidates = self._check(data.array, grid)
        seeds = check_random_state(self.random_state).randint(2**31, size=self.n_splits)
        outcomes = Parallel(n_jobs=self.n_jobs)(
            delayed(_evaluate)(clone(candidate), data, others, self.holdout, seed)
            for candidate in candidates
            for seed in seeds
        )
        results = _tabulate(grid, *np.reshape(outcomes, (len(grid), -1, 3)).transpose(2, 0, 1))
        best = int(np.argmax(results["mean_test_score"]))
        if message := _if_the_budget_chose(candidates, best) or _if_at_the_edge(grid, best):
            warn(message, DegenerateFitWarning)
        if self.refit:
            self.best_estimator_ = candidates[best].fit(X, y, **params)
        else:
            self.__dict__.pop("best_estimator_", None)
        self.cv_results_, self.best_index_, self.best_params_ = (results, best, grid[best])
        self.best_score_ = float(results["mean_test_score"][best])
        return self

    def fit_transform(self, X: Any, y: object = None, **params: Any) -> Any:
        """Call `fit` with these arguments, and `transform` with the same weights."""
        return self.fit(X, y, **params).transform(X, weights=params.get("weights"))

    def transform(self, X: Any, *, weights: Any = None) -> Any:
        """Encode X with ``best_estimator_``."""
        codes = self._best().transform(X, weights=weights)
        return for_output(self, codes, X, self._best())

    def proportions(self, X: Any, *, weights: Any = None, as_frame: bool = False) -> Any:
        """Each sample's shares, by ``best_estimator_``."""
        return self._best().proportions(X, weights=weights, as_frame=as_frame)

    def to_frames(self) -> dict[Any, Any]:
        """The factors of ``best_estimator_``, with their labels."""
        return self._best().to_frames()

    def inverse_transform(self, X: Any) -> Any:
        """Rebuild samples from their codes with ``best_estimator_``."""
        return self._best().inverse_transform(X)

    def inverse_transform_at(self, X: Any, indices: Any) -> Array:
        """Read chosen cells of the rebuilt samples with ``best_estimator_``."""
        return self._best().inverse_transform_at(X, indices)

    def score(self, X: Any, y: object = None, *, weights: Any = None) -> float:
        """The score of ``best_estimator_`` on X, with no cell hidden."""
        return self._best().score(X, weights=weights)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that `transform` returns."""
        return self._best().get_feature_names_out(input_features)

    @property
    def n_features_in_(self) -> int:
        """The number of cells in a sample, if `refit`."""
        return self._best().n_features_in_

    @property
    def feature_names_in_(self) -> Array:
        """The column names, if `refit`, and X was a table whose names are all strings."""
        return self._best().feature_names_in_

    def get_metadata_routing(self) -> MetadataRouter:
        """The parameters of each method go to the estimator's."""
        mapping = MethodMapping().add(caller="fit_transform", callee="fit")
        for method in ("fit", "transform", "score"):
            mapping.add(caller=method, callee=method)
        router = MetadataRouter(owner=type(self).__name__)
        return router.add(estimator=self.estimator, method_mapping=mapping)

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags, tags.transformer_tags = (inner.input_tags, inner.transformer_tags)
        tags.target_tags = inner.target_tags
        return tags

    def _best(self) -> SparseFactorisation:
        check_is_fitted(self, "best_estimator_", msg="Fit this %(name)s with refit=True first.")
        return self.best_estimator_

    def _check(self, X: Any, grid: list[dict[str, Any]]) -> list[SparseFactorisation]:
        """The candidates, all checked before any is fitted."""
        check_number("holdout", self.holdout, above=0, below=1)
        check_number("n_splits", self.n_splits, at_least=1, integer=True)
        check_flag("refit", self.refit)
        if not isinstance(self.estimator, SparseFactorisation):
            raise ValueError(
                f"estimator must be a SparseNMF or a SparseNCP; got {self.estimator!r}. "
                "In a Pipeline, put the search in the estimator's place."
            )
        if is_dask(X):
            raise ValueError(
                "HeldOutSearch needs X in memory. Search on some of the samples, such "
                "as X[::100].compute(), then fit the whole with best_params_."
            )
        if not grid:
            raise ValueError("param_grid holds no candidate.")
        candidates = [clone(self.estimator).set_params(**params) for params in grid]
        # A start may give the rank; with 1 in its place, all else is checked.
        settings = [
            check_parameters(c, (X.shape[0], *c._sample_shape(X)), True, 1) for c in candidates
        ]
        if len({zeros_are_missing(c.missing_values) for c in candidates}) > 1:
            raise ValueError(
                "missing_values says which cells there are to score, so it cannot be searched. "
                "Set it on the estimator."
            )
        if len({(each.reader.family, each.dispersion, each.is_robust) for each in settings}) > 1:
            raise ValueError(
                "Each candidate is scored by its own loss, so those with another beta_loss, "
                "dispersion or robust do not compare. Run one search for each loss."
            )
        return candidates


def _if_the_budget_chose(candidates: list[SparseFactorisation], best: int) -> str | None:
    """A fraction allows more nonzeros as the rank grows, so the rank then buys budget."""
    ranks = {c.get_params()["n_components"] for c in candidates} - {"auto", "infer", None}
    default = type(candidates[0])().get_params()["sparsity"]
    untouched = all(
        c.max_nonzeros is None and isinstance(c.sparsity, float) and c.sparsity == default
        for c in candidates
    )
    if untouched and len(ranks) > 2 and candidates[best].n_components != min(ranks):
        return (
            f"Under the default sparsity={default} a higher rank also allows more nonzeros, and "
            "so tends to win. To find the rank of X, search with sparsity=None."
        )
    return None


def _if_at_the_edge(grid: list[dict[str, Any]], best: int) -> str | None:
    """Two values have only edges. Nor is there anything past the end of a parameter's range."""
    findings = []
    for name, value in grid[best].items():
        values = {each[name] for each in grid if isinstance(each.get(name), Real)}
        if len(values) < 3 or value not in list(values):
            continue
        least, most = _RANGES.get(name, (0, np.inf))
        if least < value == min(values) or most > value == max(values):
            side = "higher" if value == max(values) else "lower"
            findings.append(
                f"The best {name}, {value}, is at the edge of the grid: add {side} values."
            )
    return " ".join(findings)


def _evaluate(
    estimator: SparseFactorisation, X: Input, params: dict[str, Any], fraction: float, seed: int
) -> tuple[float, float, float]:
    """The test score, the train score and the seconds of one fit."""
    shape = (X.array.shape[0], *estimator._sample_shape(X.array))
    hidden = held_out(X.values, shape, fraction, seed, zeros_are_missing(estimator.missing_values))
    coords = np.hstack([cells.coords() for cells in hidden])
    began = time.perf_counter()
    with warnings.catch_warnings():
        # A grid is meant to reach too far; the score says so.
        warnings.simplefilter("ignore", DegenerateFitWarning)
        seen = replace(X, array=without_cells(X.array, coords, shape[1:]))
        estimator.set_params(sparse_output=False).set_output(transform="default")
        codes = estimator.fit_transform(seen, **params)
    seconds = time.perf_counter() - began
    factors = in_float64([codes, *estimator._features])
    truth = np.concatenate([cells.values for cells in hidden]).astype(float)
    weights = np.concatenate([cells.weighed(np.ones(cells.count)) for cells in hidden])
    if estimator.dispersion == "per-feature":
        weights /= np.asarray(estimator.dispersion_)[tuple(coords[1:])]
    # Each fit estimates a dispersion of its own, so only Poisson's loss is the same for all.
    phi = 0 if estimator.dispersion == "auto" else estimator.dispersion
    family = check_family(estimator.beta_loss, phi)
    factors = _smoothed(factors) if family.needs_cover else factors
    model = np.concatenate([cells.model(factors) for cells in hidden])
    null = 0.0 if family.is_quadratic else float(np.average(truth, weights=weights))
    losses = [weights * of_cells(family, truth, each) for each in (model, null)]
    spikes = estimator._fitted(factors[1:], learns=False).spikes(X.values)
    strides = np.cumprod([1, *shape[:-1]])
    is_kept = ~np.isin(strides @ coords, strides @ spikes)
    misfit, null_misfit = (each.sum(where=is_kept) for each in losses)
    # A cell is wild if it costs more than with no model, and than an average cell does with none.
    tame = np.minimum(losses[0], np.maximum(losses[1], null_misfit / len(truth))).sum(where=is_kept)
    misfit = tame + min(misfit - tame, tame)
    return 1 - misfit / (null_misfit or 1), 1 - estimator.relative_error_**2, seconds


def _smoothed(factors: list[Array]) -> list[Array]:
    """The factors of a blend of the model with the product of its margins.

    A hidden count where the model is 0 would else outweigh all that a higher rank gains.
    """
    sums = np.array([factor.sum(axis=0) for factor in factors])
    margins = [f @ np.delete(sums, mode, axis=0).prod(axis=0) for mode, f in enumerate(factors)]
    margins[1:] = [margin / (margin.sum() or 1) for margin in margins[1:]]
    blended = [np.column_stack(pair) for pair in zip(factors, margins, strict=True)]
    blended[0] *= [1 - _SMOOTHING] * sums.shape[1] + [_SMOOTHING]
    return blended


def _tabulate(
    grid: list[dict[str, Any]], test: Array, train: Array, seconds: Array
) -> dict[str, Any]:
    names = sorted({name for params in grid for name in params})
    return {
        "params": grid,
        **{f"param_{name}": [params.get(name) for params in grid] for name in names},
        **{f"split{k}_test_score": scores for k, scores in enumerate(test.T)},
        "mean_test_score": test.mean(axis=1),
        "std_test_score": test.std(axis=1),
        "rank_test_score": rankdata(-test.mean(axis=1), method="min").astype(int),
        "mean_train_score": train.mean(axis=1),
        "mean_fit_time": seconds.mean(axis=1),
    }
