"""y's term of the objective: the loss of c Y against W D' and a ridge on D, at the best D >= 0.

Y is a second matrix that shares the codes W with X. Since D follows from W, it is no block of the
solver, and has no budget. A step on W holds D still, and so majorises the term.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from skggbpl._data.algebra import inverse, without
from skggbpl._data.cells import Cells
from skggbpl._data.weighing import Weighted, weighted_data
from skggbpl._factorisation.constraints.domain import Domain
from skggbpl._factorisation.losses import loss_on
from skggbpl._factorisation.losses.base import Loss, RowProblems
from skggbpl._factorisation.losses.frobenius import Frobenius
from skggbpl._factorisation.losses.newton import Appended, NewtonRows
from skggbpl._factorisation.losses.quadratic import QuadraticRows
from skggbpl._parallel.shards import gather, local
from skggbpl._typing import Array, Factor


class Targets(NamedTuple):
    values: Any  # Y, a sparse row a sample
    is_labelled: Array


@dataclass(eq=False)
class Supervision:
    of_X: Loss
    of_y: Loss
    is_labelled: Array
    alpha: float  # with none on D, a ridge on W would only shift scale to it
    _latest: tuple[Factor, list[Array]] | None = field(default=None, init=False)

    @classmethod
    def of(cls, loss: Loss, targets: Targets, weight: float, alpha: float) -> "Supervision":
        """c gives a labelled sample's y `weight` times the variance of a sample of X."""
        own = _in_memory(loss.data.mode_weights.get(0, np.ones((loss.data.shape[0], 1))))
        labelled = own * targets.is_labelled[:, None]

        def loss_at(scale: float) -> Loss:
            Y = Weighted(scale * targets.values, [] if np.all(labelled == 1) else [labelled])
            return loss_on(weighted_data(Y, Y.shape[1:], None, 0, "implicit"), loss.family)

        wanted = weight * _variance(loss) * labelled.sum() / own.sum()
        scale = (wanted / (_variance(loss_at(1)) or np.inf)) ** (1 / loss.family.beta)
        return cls(loss, loss_at(scale), targets.is_labelled, alpha)

    def of_subsample(self, loss: Loss, rows: Array, alpha: float) -> "Supervision":
        of_y = loss_on(self.of_y.data.subsample(rows), loss.family)
        return Supervision(loss, of_y, self.is_labelled[rows], alpha)

    def value(self, codes: Factor) -> float:
        W, D = self._factors(codes)
        return self.of_y.value([W, D]) + self.alpha / 2 * float(np.vdot(D, D))

    def added_to(self, rows: RowProblems, codes: Factor) -> RowProblems:
        """The samples' problems with this term, which they touch at `codes`."""
        data, (W, D) = self.of_y.data, self._factors(codes)
        if isinstance(rows, NewtonRows):
            return replace(rows, appended=Appended(self._cells, D, data.observed_sums([D], 0)))
        pull, hessian = local(data.mttkrp([D], 0)).copy(), data.factor_gram(D)
        # A missing label takes the model's value, so that all rows keep one Hessian.
        pull[~self.is_labelled] = W[~self.is_labelled] @ hessian
        return rows.plus(self.of_X.data.scatter(pull), hessian)

    def added_to_majoriser(self, rows: QuadraticRows, codes: Factor) -> QuadraticRows:
        """The same for rows that have no weights of their own."""
        assert isinstance(self.of_y, Frobenius)
        W, D = self._factors(codes)
        own = self.of_y.majoriser([W, D], 0, 0.0, Domain(W.shape))
        return rows.plus(self.of_X.data.scatter(local(own.target)), own.hessian)

    @functools.cached_property
    def _cells(self) -> Cells:
        of_X, of_y = (local(each.data.shards).listed_cells for each in (self.of_X, self.of_y))
        return of_X.beside(of_y)

    def _factors(self, codes: Factor) -> list[Array]:
        """W and D, in float64. The objective and the next step ask for the same."""
        if not self._latest or self._latest[0] is not codes:
            W = _in_memory(codes).astype(float, copy=False)
            D = np.zeros((self.of_y.data.shape[1], W.shape[1]))
            D = local(self.of_y.rows([W, D], 1, self.alpha, Domain(D.shape)).minimise())
            self._latest = codes, [W, D]
        return self._latest[1]


def _in_memory(factor: Factor) -> Array:
    return np.concatenate(gather(np.asarray, factor))


def _variance(loss: Loss) -> float:
    """The loss of the mean sample. In a tensor, the product of that sample's margins stands in."""
    data = loss.data
    factors = ones = [data.ones(mode) for mode in range(len(data.shape))]
    for mode in range(1, len(factors)):
        others = without(factors, mode)
        sums = local(data.weighed(data.mttkrp(without(ones, mode), mode), mode))
        means = sums * inverse(local(data.observed_sums(others, mode)))
        factors = [*others[:mode], means.astype(data.dtype), *others[mode:]]
    return loss.value(factors)
