"""The estimator for matrices."""

from typing import Any, Self

from numpy.typing import ArrayLike

from skggbpl._estimators.base import SparseFactorisation
from skggbpl._estimators.counterparts import naming_counterparts
from skggbpl._estimators.docstrings import with_shared_docs
from skggbpl._input.factors import Part, as_matrix
from skggbpl._typing import Array


@with_shared_docs
class SparseNMF(SparseFactorisation):
    """Nonnegative matrix factorisation under an exact limit on nonzeros.

    Finds nonnegative W and H, each within its budget of nonzeros, that minimise::

        |X - W @ H|**2 / 2 + alpha_W * |W|**2 / 2 + alpha_H * |H|**2 / 2

    `beta_loss` swaps the first term for another divergence, such as that for counts.
    `transform` gives W, and ``components_`` is H.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        H.
    {attributes}

    See Also
    --------
    SparseNCP : The same for tensors.
    HeldOutSearch : Chooses the rank and the budgets.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from skggbpl import SparseNMF
    >>> X = load_digits().data
    >>> model = SparseNMF(10, max_nonzeros=(3, 20), sparsity_scope=("item", "component"))
    >>> W = model.fit_transform(X)
    >>> int((W > 0).sum(axis=1).max()), int((model.components_ > 0).sum(axis=1).max())
    (3, 20)
    """

    @naming_counterparts
    def fit(
        self,
        X: Any,
        y: object = None,
        W: ArrayLike | None = None,
        H: ArrayLike | None = None,
        *,
        fixed_components: ArrayLike | None = None,
        weights: Any = None,
    ) -> Self:
        """Learn the components.

        Parameters
        ----------
        X : array-like, sparse array or Dask array of shape (n_samples, n_features)
            Nonnegative data. NaN, or a mask, marks a missing cell.
        y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
            Classes, several labels a sample, or numbers. NaN or None marks a sample that has no
            label. Ignored unless `target_weight` is above 0.
        W : array-like of shape (n_samples, n_components), default=None
            The start for W. If None, X is encoded with H.
        H : array-like of shape (n_components, n_features), default=None
            The start for H. If only W is given, it is drawn at random. Where X and a
            start are both tables, they are matched by their labels.
        fixed_components : array-like of int or "all", default=None
            Rows of H to hold as they are. Their nonzeros count towards H's budget, but
            if all are fixed, H has none.
        weights : array-like, sparse array, Dask array or None, default=None
            How much each cell counts in the loss, such as ``1 / uncertainty**2``; 0 means missing.
            They are broadcast against X: a column has one a sample, and a row one a feature.
            A table or a DataArray is matched to X by its labels and dims.

        Returns
        -------
        self
        """
        self._fit(X, y, weights, _start(W, H), fixed_components)
        return self

    @naming_counterparts
    def fit_transform(
        self,
        X: Any,
        y: object = None,
        W: ArrayLike | None = None,
        H: ArrayLike | None = None,
        *,
        fixed_components: ArrayLike | None = None,
        weights: Any = None,
    ) -> Any:
        """Call `fit` with these arguments, and return what `transform` would."""
        self._check_output()
        return self._fit(X, y, weights, _start(W, H), fixed_components)

    @naming_counterparts
    def partial_fit(
        self,
        X: Any,
        y: object = None,
        W: ArrayLike | None = None,
        H: ArrayLike | None = None,
        *,
        fixed_components: ArrayLike | None = None,
        weights: Any = None,
    ) -> Self:
        """Learn from one batch of samples, of any size.

        The first call is a short `fit`, and takes the same arguments. Later calls, and those
        after a `fit`, read only X, y and `weights`; components that were fixed stay so. Recent
        samples weigh most, so shuffle them. Components keep their order.

        Returns
        -------
        self
        """
        self._partial_fit(X, y, weights, _start(W, H), fixed_components)
        return self

    def _sample_shape(self, X: Any) -> tuple[int, ...]:
        if X.ndim != 2:
            raise ValueError(
                f"SparseNMF takes a 2D matrix, but X has shape {X.shape}. Use SparseNCP "
                "for a tensor, or flatten each sample."
            )
        return X.shape[1:]

    def _factor_attributes(self, codes: Array | None, features: list[Array]) -> dict[str, Any]:
        return {"components_": features[0].T.copy()}

    def _stored_features(self) -> list[Any]:
        return [as_matrix(self.components_).T]


def _start(W: ArrayLike | None, H: ArrayLike | None) -> list[Part] | None:
    return None if W is None and H is None else [Part("W", W), Part("H", H, axis=1)]
