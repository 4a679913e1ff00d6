"""Split-half analysis of a tensor: its true components recur in fits to two halves of it."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from skggbpl._data.algebra import SCRATCH, without
from skggbpl._data.weighing import Weighted
from skggbpl._factorisation.constraints.domain import Domain
from skggbpl._factorisation.constraints.limit import Limit
from skggbpl._factorisation.descent import ROUGH, descend, unwatched
from skggbpl._factorisation.initialisation.starts import at_random
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.reader import Reader
from skggbpl._factorisation.stability import congruence
from skggbpl._parallel.clock import Deadline
from skggbpl._parallel.shards import local
from skggbpl._progress import report
from skggbpl._solver.driver import Stopping
from skggbpl._typing import Array

# A component recurs if its congruence with its match has so many times the odds of any other.
_ODDS = 3
# A large X is thinned, but keeps about so many samples: a component may be in only a few.
_LEAST = 100


class Trial(NamedTuple):
    loss: float  # of the halves, as a share of the null model's
    recurring: list[int]  # in each split


def trials(
    X: Weighted, n_stored: int, reader: Reader, rng: np.random.Generator, deadline: Deadline
) -> Iterator[Trial]:
    """Fits with no limit to the halves of two splits, at the ranks 1, 2, 3 and on.

    The longest mode is split, since it can best spare indices, and the others are compared.
    """
    stride = min(n_stored // SCRATCH + 1, X.shape[0] // _LEAST or 1)
    X = X.every(stride).reshaped(reader.sample_shape)
    mode = int(np.argmax(X.shape))
    with ExitStack() as stack:
        halves = [*_split(X, mode, rng), *_split(X, mode, rng)]
        losses = [stack.enter_context(reader.loss(half)) for half in halves]
        null = sum(loss.null_value for loss in losses) or 1
        fits = [[np.empty((n, 0), loss.data.dtype) for n in X.shape] for loss in losses]
        for rank in itertools.count(1):
            report(f"estimating the rank: fitting halves at rank {rank}")
            fits = [_grown(*each, rng, deadline) for each in zip(losses, fits, strict=True)]
            value = sum(loss.value(fit) for loss, fit in zip(losses, fits, strict=True))
            a, b, c, d = (without(fit, mode) for fit in fits)
            yield Trial(value / null, [_count_recurring(a, b), _count_recurring(c, d)])


def _split(X: Weighted, mode: int, rng: np.random.Generator) -> list[Weighted]:
    shape = [n if m == mode else 1 for m, n in enumerate(X.shape)]
    sides = rng.permutation(X.shape[mode]).reshape(shape) % 2
    return [replace(X, weights=[*X.weights, sides == side]) for side in range(2)]


def _grown(
    loss: Loss, factors: Sequence[Array], rng: np.random.Generator, deadline: Deadline
) -> list[Array]:
    """The fit with a component more. Past the true rank, a new start would split true ones."""
    limits = [Limit(Domain((n, rank + 1), 0, None)) for n, rank in map(np.shape, factors)]
    problem = CPProblem(loss, limits, [0.0] * len(factors))
    drawn = zip(factors, at_random(problem, rng, deadline), strict=True)
    start = [np.hstack([old, local(new)[:, -1:]]) for old, new in drawn]
    run = descend(problem, start, Stopping(deadline, ROUGH), rng, watch=unwatched)
    return [*map(local, run.state.blocks)]


def _count_recurring(these: Sequence[Array], those: Sequence[Array]) -> int:
    """Square roots keep a few large entries from deciding, as in Hellinger's distance."""
    alike = congruence([*map(np.sqrt, these)], [*map(np.sqrt, those)])
    rows, columns = linear_sum_assignment(alike, maximize=True)
    own, alike[rows, columns] = alike[rows, columns], 0
    other = np.maximum(alike.max(axis=1)[rows], alike.max(axis=0)[columns])
    return int(np.count_nonzero(own * (1 - other) > _ODDS * other * (1 - own)))
