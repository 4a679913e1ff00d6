"""The estimator for tensors."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skggbpl._checks import check_number
from skggbpl._data.algebra import khatri_rao
from skggbpl._estimators.base import PerFactor, SparseFactorisation
from skggbpl._estimators.counterparts import naming_counterparts
from skggbpl._estimators.docstrings import with_shared_docs
from skggbpl._input.factors import Part, as_matrix
from skggbpl._solver.metrics import Metric
from skggbpl._typing import Array


@with_shared_docs
class SparseNCP(SparseFactorisation):
    """Nonnegative CP decomposition under an exact limit on nonzeros.

    Finds one nonnegative factor for each mode of X, each within its budget of nonzeros,
    that together minimise::

        |X - [[A_1, ..., A_N]]|**2 / 2 + sum(alpha_n * |A_n|**2 / 2)

    `beta_loss` swaps the first term for another divergence, such as that for counts.
    The first mode holds the samples, and `transform` gives its factor.

    Parameters
    ----------
    {parameters}
    sample_shape : tuple of int or None, default=None
        Read flat rows, such as those from an earlier step of a Pipeline, in this shape.

    Attributes
    ----------
    factors_ : list of ndarray
        One of shape (size of the mode, n_components) for each mode, samples first.
        After a fit on a Dask array, or a later `partial_fit`, the first is None:
        `transform` gives it.
    {attributes}

    See Also
    --------
    SparseNMF : The same for matrices.
    HeldOutSearch : Chooses the rank and the budgets.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from skggbpl import SparseNCP
    >>> model = SparseNCP(12, sparsity=0.5, random_state=0).fit(load_digits().images)
    >>> [factor.shape for factor in model.factors_]
    [(1797, 12), (8, 12), (8, 12)]
    """

    factors_: list[Any]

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
        sample_shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__(
            n_components,
            sparsity=sparsity,
            max_nonzeros=max_nonzeros,
            sparsity_scope=sparsity_scope,
            sparsity_tol=sparsity_tol,
            beta_loss=beta_loss,
            dispersion=dispersion,
            robust=robust,
            background=background,
            solver=solver,
            metric=metric,
            alpha=alpha,
            shrink_to=shrink_to,
            anchored=anchored,
            target_weight=target_weight,
            init=init,
            n_init=n_init,
            max_iter=max_iter,
            tol=tol,
            t_max=t_max,
            gamma=gamma,
            allow_negative=allow_negative,
            missing_values=missing_values,
            sparse_output=sparse_output,
            warm_start=warm_start,
            random_state=random_state,
            verbose=verbose,
        )
        self.sample_shape = sample_shape

    @naming_counterparts
    def fit(
        self,
        X: Any,
        y: object = None,
        factors: Any = None,
        *,
        fixed_components: ArrayLike | None = None,
        fixed_modes: ArrayLike | None = None,
        weights: Any = None,
    ) -> Self:
        """Learn the factors.

        Parameters
        ----------
        X : array-like, sparse array or Dask array of shape (n_samples, d2, ..., dN)
            Nonnegative data. NaN, or a mask, marks a missing cell. It may also be a list of sparse
            slices, or a Series with a MultiIndex, whose sorted levels are the modes.
        y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
            Classes, several labels a sample, or numbers. NaN or None marks a sample that has no
            label. Ignored unless `target_weight` is above 0.
        factors : sequence or dict of array-like, CPTensor or None, default=None
            The start: one factor a mode, or a dict as from `to_frames`. If the first is None,
            X is encoded with the others; any other None is drawn at random.
        fixed_components : array-like of int or "all", default=None
            Columns to hold as they are, in every mode but the first. Their nonzeros
            count towards the budgets, but a factor that is wholly fixed has none.
        fixed_modes : array-like of int, default=None
            Modes, other than 0, whose factors are held as they are.
        weights : array-like, sparse array, Dask array or None, default=None
            How much each cell counts in the loss, such as ``1 / uncertainty**2``; 0 means missing.
            They are broadcast against X: a column has one a sample, and a row one a feature.
            A table or a DataArray is matched to X by its labels and dims.

        Returns
        -------
        self
        """
        self._fit(X, y, weights, _start(factors), fixed_components, fixed_modes)
        return self

    @naming_counterparts
    def fit_transform(
        self,
        X: Any,
        y: object = None,
        factors: Any = None,
        *,
        fixed_components: ArrayLike | None = None,
        fixed_modes: ArrayLike | None = None,
        weights: Any = None,
    ) -> Any:
        """Call `fit` with these arguments, and return what `transform` would."""
        self._check_output()
        return self._fit(X, y, weights, _start(factors), fixed_components, fixed_modes)

    @naming_counterparts
    def partial_fit(
        self,
        X: Any,
        y: object = None,
        factors: Any = None,
        *,
        fixed_components: ArrayLike | None = None,
        fixed_modes: ArrayLike | None = None,
        weights: Any = None,
    ) -> Self:
        """Learn from one batch of samples, as :meth:`SparseNMF.partial_fit` describes."""
        self._partial_fit(X, y, weights, _start(factors), fixed_components, fixed_modes)
        return self

    @property
    def components_(self) -> Array:  # type: ignore[override]
        """The components, of shape (n_components, d2, ..., dN); built on request."""
        features = self._features
        return khatri_rao(features).T.copy().reshape(-1, *map(len, features))

    @property
    def cp_tensor_(self) -> Any:
        """A copy of the factors as a TensorLy ``CPTensor``, with weights of 1."""
        check_is_fitted(self)
        if self.factors_[0] is None:
            raise AttributeError(
                "A fit on a Dask array or on batches keeps no sample factor, which cp_tensor_ "
                "needs. Build it from [np.asarray(model.transform(X)), *model.factors_[1:]]."
            )
        import tensorly  # slow to import, and needed only here

        factors = [tensorly.tensor(factor) for factor in self.factors_]
        return tensorly.cp_tensor.CPTensor((None, factors))

    def __dir__(self) -> list[str]:
        """All but `components_`, which may not fit in memory: a notebook reads what is listed."""
        names = set(object.__dir__(self)) - {"components_"}
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return [name for name in names if hasattr(self, name)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _sample_shape(self, X: Any) -> tuple[int, ...]:
        if self.sample_shape is None:
            return X.shape[1:]
        if not isinstance(self.sample_shape, tuple | list) or not self.sample_shape:
            raise ValueError(
                f"sample_shape must be a tuple of sizes, or None; got {self.sample_shape!r}."
            )
        for size in self.sample_shape:
            check_number("Each size in sample_shape", size, at_least=1, integer=True)
        shape = tuple(map(int, self.sample_shape))
        if X.shape[1:] not in (shape, (math.prod(shape),)):
            raise ValueError(
                f"sample_shape={shape} needs samples of that shape, or flat rows of "
                f"{math.prod(shape)} values; X has shape {X.shape}."
            )
        return shape

    def _factor_attributes(self, codes: Array | None, features: list[Array]) -> dict[str, Any]:
        return {"factors_": [None if codes is None else codes.copy(), *map(np.copy, features)]}

    def _stored_codes(self) -> Any:
        return self.factors_[0]

    def _stored_features(self) -> list[Any]:
        return [as_matrix(factor) for factor in self.factors_[1:]]


def _start(factors: Any) -> list[Part] | None:
    if hasattr(factors, "factors"):  # a CPTensor; its weights go to the codes, never fixed
        codes, *features = factors.factors
        factors = [as_matrix(codes) * as_matrix(factors.weights), *features]
    if isinstance(factors, Mapping):
        return [Part(f"factors[{key!r}]", factor, key=key) for key, factor in factors.items()]
    if not isinstance(factors, list | tuple):
        return None if factors is None else []
    return [Part(f"factors[{mode}]", factor) for mode, factor in enumerate(factors)]
