"""Draws the cells that a search hides from its fits."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from skggbpl._data.algebra import ENOUGH_CELLS
from skggbpl._data.cells import Cells
from skggbpl._data.local import as_coo, is_sparse
from skggbpl._data.weighing import Weighted, weighed_cells


def held_out(
    X: Weighted, shape: tuple[int, ...], fraction: float, seed: int, zeros_are_missing: bool
) -> list[Cells]:
    """The nonzeros to hide, and then any zeros. A zero weighs for those that it stands in for."""
    rng, size = np.random.default_rng(seed), math.prod(shape)
    X = X.reshaped(shape[1:])
    array, parts = X.array, X.weights
    nonzeros = weighed_cells(array, parts, zeros_are_missing=True)
    if nonzeros.count < 2:
        raise ValueError("X needs at least 2 nonzero cells: one to hide, and one to fit.")
    count = min(math.ceil(fraction * nonzeros.count), nonzeros.count - 1)
    hidden = nonzeros.only(rng.permutation(nonzeros.count) < count)
    if zeros_are_missing:
        return [hidden]
    if any(map(is_sparse, parts)):
        cells = weighed_cells(array, parts, zeros_are_missing=False)
        return [hidden, cells.only((cells.values == 0) & (rng.random(cells.count) < fraction))]
    wanted = math.ceil(fraction * size)
    drawn = min(wanted, nonzeros.count + ENOUGH_CELLS)
    stand_ins = sparse.coo_array((np.full(drawn, wanted / drawn), _draw(shape, drawn, rng)), shape)
    cells = weighed_cells(array, [as_coo(stand_ins), *parts], zeros_are_missing=False)
    return [hidden, cells.only(cells.values == 0)]


def _draw(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> tuple[Any, ...]:
    if (size := math.prod(shape)) < 2**63:
        return np.unravel_index(rng.choice(size, count, replace=False), shape)
    return tuple(rng.integers(n, size=count) for n in shape)  # among so many, hardly one repeats
