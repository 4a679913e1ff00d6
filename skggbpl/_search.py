"""Chooses parameters by the error on cells that the fit did not see."""

import math
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.stats import rankdata
from sklearn.base import BaseEstimator, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.model_selection import ParameterGrid
from sklearn.utils import Tags, check_random_state, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from skggbpl._checks import check_flag, check_number, warn
from skggbpl._data.cells import Cells
from skggbpl._data.local import as_coo, as_dense, is_sparse
from skggbpl._estimators.base import SparseFactorisation
from skggbpl._estimators.diagnosis import DegenerateFitWarning
from skggbpl._estimators.parameters import check_family, check_parameters, zeros_are_missing
from skggbpl._factorisation.losses.cellwise import of_cells
from skggbpl._input.containers import is_dask
from skggbpl._input.reading import Input
from skggbpl._typing import Array

# Of a huge sparse array's zeros, only about this many more than its nonzeros are hidden.
_SPARE_ZEROS = 10**6


class HeldOutSearch(MetaEstimatorMixin, TransformerMixin, BaseEstimator):
    """Choose the rank, the budgets or any other parameter on held-out cells.

    Each candidate is fitted with some cells hidden, and scored on those by its own loss:
    one minus the squared relative error. Unlike an estimator's ``score``, this falls again
    once a model is large enough to fit noise. All candidates see the same splits.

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
        y : ignored
            For scikit-learn's protocol.
        **params
            For every ``fit`` of the estimator, such as H and ``fixed_components``.

        Returns
        -------
        self
        """
        data = Input.of(X)
        grid = list(ParameterGrid(self.param_grid))
        candidates = self._check(data.array, grid)
        data = replace(data, array=(as_coo if is_sparse(data.array) else as_dense)(data.array))
        seeds = check_random_state(self.random_state).randint(2**31, size=self.n_splits)
        outcomes = Parallel(n_jobs=self.n_jobs)(
            delayed(_evaluate)(clone(candidate), data, params, self.holdout, seed)
            for candidate in candidates
            for seed in seeds
        )
        results = _tabulate(grid, *np.reshape(outcomes, (len(grid), -1, 3)).transpose(2, 0, 1))
        best = int(np.argmax(results["mean_test_score"]))
        _warn_if_the_budget_chose(candidates, best)
        if self.refit:
            self.best_estimator_ = candidates[best].fit(X, **params)
        else:
            self.__dict__.pop("best_estimator_", None)
        self.cv_results_, self.best_index_, self.best_params_ = (results, best, grid[best])
        self.best_score_ = float(results["mean_test_score"][best])
        return self

    def transform(self, X: Any) -> Any:
        """Encode X with ``best_estimator_``."""
        return self._best().transform(X)

    def inverse_transform(self, X: Any) -> Any:
        """Rebuild samples from their codes with ``best_estimator_``."""
        return self._best().inverse_transform(X)

    def inverse_transform_at(self, X: Any, indices: Any) -> Array:
        """Read chosen cells of the rebuilt samples with ``best_estimator_``."""
        return self._best().inverse_transform_at(X, indices)

    def score(self, X: Any, y: object = None) -> float:
        """The score of ``best_estimator_`` on X, with no cell hidden."""
        return self._best().score(X)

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
        """The parameters of `fit` go to the estimator's."""
        mapping = MethodMapping().add(caller="fit", callee="fit")
        mapping.add(caller="fit_transform", callee="fit")
        router = MetadataRouter(owner=type(self).__name__)
        return router.add(estimator=self.estimator, method_mapping=mapping)

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags, tags.transformer_tags = (inner.input_tags, inner.transformer_tags)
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
        if len({each.family for each in settings}) > 1:
            raise ValueError(
                "Each candidate is scored by its own loss, so those with another beta_loss do "
                "not compare. Run one search for each loss."
            )
        return candidates


def _warn_if_the_budget_chose(candidates: list[SparseFactorisation], best: int) -> None:
    """A fraction allows more nonzeros as the rank grows, so the rank then buys budget."""
    ranks = {c.get_params()["n_components"] for c in candidates} - {"auto", None}
    default = type(candidates[0])().get_params()["sparsity"]
    untouched = all(
        c.max_nonzeros is None and isinstance(c.sparsity, float) and c.sparsity == default
        for c in candidates
    )
    if untouched and len(ranks) > 2 and candidates[best].n_components != min(ranks):
        warn(
            f"Under the default sparsity={default} a higher rank also allows more nonzeros, and "
            "so tends to win. To find the rank of X, search with sparsity=None.",
            DegenerateFitWarning,
        )


def _hide(X: Any, fraction: float, seed: int, zeros_too: bool) -> tuple[Any, Array, Array, Array]:
    """X with NaN in random cells; and those cells' flat indices, values and weights."""
    rng, size = np.random.default_rng(seed), math.prod(X.shape)
    if sparse.issparse(X):
        stored, values = np.ravel_multi_index(X.coords, X.shape), X.data
    else:
        stored, values = np.arange(size), X.ravel()
    stored, values = stored[values != 0], values[values != 0]

    observed = np.flatnonzero(~np.isnan(values))
    if len(observed) < 2:
        raise ValueError("X needs at least 2 nonzero cells: one to hide, and one to fit.")
    count = min(math.ceil(fraction * len(observed)), len(observed) - 1)
    hidden = rng.choice(observed, count, replace=False)
    wanted = math.ceil(fraction * size)
    drawn = min(wanted, len(stored) + _SPARE_ZEROS) if zeros_too else 0
    zeros = np.setdiff1d(rng.choice(size, drawn, replace=False), stored, assume_unique=True)

    cells = np.concatenate([stored[hidden], zeros])
    truth = np.pad(values[hidden], (0, len(zeros)))
    weights = np.repeat([1, wanted / max(drawn, 1)], [count, len(zeros)])
    if sparse.issparse(X):  # NaN wins where duplicates are summed
        coords = np.unravel_index(np.concatenate([stored, cells]), X.shape)
        marked = np.pad(values, (0, len(cells)), constant_values=np.nan)
        X = sparse.coo_array((marked, coords), shape=X.shape)
    else:
        X = X.copy()
        X.flat[cells] = np.nan
    order = np.argsort(cells)
    return X, cells[order], truth[order].astype(float), weights[order]


def _evaluate(
    estimator: SparseFactorisation, X: Input, params: dict[str, Any], fraction: float, seed: int
) -> tuple[float, float, float]:
    """The test score, the train score and the seconds of one fit."""
    zeros_too = not zeros_are_missing(estimator.missing_values)
    seen, cells, truth, weights = _hide(X.array, fraction, seed, zeros_too)
    began = time.perf_counter()
    with warnings.catch_warnings():
        # A grid is meant to reach too far; the score says so.
        warnings.simplefilter("ignore", DegenerateFitWarning)
        codes = estimator.set_output(transform="default").fit_transform(
            replace(X, array=seen), **params
        )
    seconds = time.perf_counter() - began
    factors = [codes, *estimator._features]
    shape = tuple(map(len, factors))
    model = Cells.at(shape, np.unravel_index(cells, shape)).model(factors).astype(float)
    family = check_family(estimator.beta_loss)
    null = 0.0 if family.is_quadratic else float(np.average(truth, weights=weights))
    misfit, null_misfit = (weights @ of_cells(family, truth, each) for each in (model, null))
    test_score = 1 - misfit / (null_misfit or 1)
    return test_score, 1 - estimator.relative_error_**2, seconds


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
