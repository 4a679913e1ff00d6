"""Makes each component the mean of its nearly pure samples.

The best fit puts its components outside the cloud of samples, so that it holds their noise and
their variations too. Where pure samples exist, they are nearer the truth.
"""

import numpy as np

from skggbpl._data.algebra import inverse, unit_columns
from skggbpl._factorisation.descent import ROUNDS
from skggbpl._factorisation.encoder import sketch
from skggbpl._factorisation.initialisation.starts import cut
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.coordinate import CoordinateSolver
from skggbpl._parallel.shards import apply, gather, local
from skggbpl._solver.iteration import State
from skggbpl._typing import Array, Factors

# A sample is nearly pure if it has this much of the highest share that any has of the component.
_PURITY = 0.8


def anchored(problem: CPProblem, blocks: Factors) -> State:
    data, (fitted,), moves = problem.data, problem.features(blocks), problem.replaceable
    units = unit_columns(fitted)
    for _ in range(ROUNDS):
        shares = apply(_shares, problem.loss.sample_rows([units], 0.0, 0).minimise())
        bars = _PURITY * np.max(gather(np.max, shares, 0), axis=0)
        is_pure = apply(lambda s, bars, kind: (s > bars).astype(kind), shares, bars, data.dtype)
        sums = local(data.weighed(data.mttkrp([is_pure], 1), 1)).clip(0)
        means = unit_columns(sums * inverse(local(data.observed_sums([is_pure], 1))))
        units = np.where(moves & means.any(axis=0), means, units).astype(data.dtype)
    features = np.where(moves, units * np.linalg.norm(fitted, axis=0), fitted)
    blocks = cut(problem, problem.blocks([blocks[0], features]))
    blocks[0] = sketch(problem, problem.features(blocks))
    blocks[0] = CoordinateSolver().move(problem.rows(blocks, 0), blocks[0], problem.limits[0])
    return problem.state(blocks)


def _shares(codes: Array) -> Array:
    return codes * inverse(codes.sum(axis=1, keepdims=True))
