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
from skggbpl._parallel.shards import collect, local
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
        """`alpha` is the last factor's ridge."""
        data = loss.data
        sample_weights = collect(data.mode_weights.get(0, np.ones((data.shape[0], 1))))
        label_weights = sample_weights * targets.is_labelled[:, None]

        def loss_at(c: float) -> Loss:
            Y = Weighted(c * targets.values, [] if np.all(label_weights == 1) else [label_weights])
            return loss_on(weighted_data(Y, Y.shape[1:], None, 0, "implicit"), loss.family)

        # A labelled sample's y gets `weight` times the variance of a sample of X.
        samples = data.nonempty()
        of_X = _variance(loss, samples) / (np.vdot(sample_weights, collect(samples)) or 1)
        of_y = _variance(loss_at(1), np.ones_like(label_weights)) / (label_weights.sum() or 1)
        c = (weight * of_X / (of_y or np.inf)) ** (1 / loss.family.beta)
        # D is larger than the last factor where it also stands for X's weights, or further modes.
        other_weights = data.mean_mode_weight / sample_weights.mean() * data.mean_weight
        other_modes = data.plain_norm ** (1 - 2 / len(data.shape))
        size = other_weights ** (1 / loss.family.beta) * other_modes
        return cls(loss, loss_at(c), targets.is_labelled, alpha / (size**2 or 1))

    def of_subsample(self, loss: Loss, rows: Array) -> "Supervision":
        of_y = loss_on(self.of_y.data.subsample(rows), loss.family)
        share = len(rows) / len(self.is_labelled)
        return Supervision(loss, of_y, self.is_labelled[rows], share * self.alpha)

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
        of_y = self.of_y.majoriser([W, D], 0, 0.0, Domain(W.shape))
        return rows.plus(self.of_X.data.scatter(local(of_y.target)), of_y.hessian)

    @functools.cached_property
    def _cells(self) -> Cells:
        of_X, of_y = (local(each.data.shards).listed_cells for each in (self.of_X, self.of_y))
        return of_X.beside(of_y)

    def _factors(self, codes: Factor) -> list[Array]:
        """W and D, in float64. The objective and the next step ask for the same."""
        if not self._latest or self._latest[0] is not codes:
            W = collect(codes).astype(float, copy=False)
            D = np.zeros((self.of_y.data.shape[1], W.shape[1]))
            D = local(self.of_y.rows([W, D], 1, self.alpha, Domain(D.shape)).minimise())
            self._latest = codes, [W, D]
        return self._latest[1]


def _variance(loss: Loss, samples: Factor) -> float:
    """The loss of these samples' mean. In a tensor, the product of its margins stands in."""
    data = loss.data
    ones = [samples, *data.all_ones()[1:]]
    factors = list(ones)
    for mode in range(1, len(factors)):
        sums = local(data.weighed(data.mttkrp(without(ones, mode), mode), mode))
        means = sums * inverse(local(data.observed_sums(without(factors, mode), mode)))
        factors[mode] = means.astype(data.dtype)
    return loss.value(factors)
