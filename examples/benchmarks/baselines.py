"""The paper's seven baselines, on skggbpl's data and projection code.

The rules and constants are those with which the author's repository, Weifeng-Yang/GGBPL, runs
them. Some differ from the methods' own sources, and between matrices and tensors.

Each is a generator of states. A block x, with x' its previous value, takes the Euclidean step
1 / (gamma L) from a point x + beta (x - x'). A "redo" is a plain sweep from the last iterate.
"""

import itertools
import math

import numpy as np

from skggbpl._factorisation.losses import rowwise
from skggbpl._solver.iteration import State

GAMMA = 1.1


class Block:
    """The problem in one factor. L is a Frobenius norm, and so looser than it need be."""

    def __init__(self, problem, blocks, index):
        self._view = problem.restrict(blocks, index)
        self._hessian = self._view.quadratic(blocks[index]).hessian
        ridge = problem.alphas[index] if len(blocks) == 2 else 0
        self.lipschitz = np.linalg.norm(self._hessian - ridge * np.eye(len(self._hessian))) + ridge

    def step(self, point, gamma, centre=None):
        """From `centre`, by default the point itself, along the gradient at `point`."""
        weights = np.full(len(self._hessian), gamma * self.lipschitz)
        target = self._view.quadratic(point).target
        if centre is not None:
            target = target + weights * (centre - point)
        new = rowwise.gradient_step(point, target, self._hessian, 1 / weights)
        return self._view.limit.project(new, weights)


class Constants:
    """A block's last two L. Weights are chosen before the present one is known."""

    def __init__(self):
        self.before, self.last = 0.0, 1.0

    @property
    def ratio(self):
        return math.sqrt(self.before / self.last)

    def note(self, block):
        self.before, self.last = self.last, block.lipschitz


def nesterov():
    """For iteration k: (t[k - 1] - 1) / t[k], which is FISTA's weight, and (t[k] - 1) / t[k]."""
    last = t = 1.0
    while True:
        yield (last - 1) / t, (t - 1) / t
        last, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2


def ahead(x, previous, beta):
    return rowwise.extrapolate(x, previous, beta) if beta else x


def distances(new, old):
    ones = np.ones(new[0].shape[1])
    return np.array([rowwise.squared_distance(a, b, ones) for a, b in zip(new, old, strict=True)])


def sweep(problem, blocks, gamma, *, points=None, order=None, constants=None):
    """Step the blocks in turn. Each moves to its point only at its own turn."""
    blocks = list(blocks)
    for i in range(len(blocks)) if order is None else order:
        block = Block(problem, blocks, i)
        blocks[i] = block.step((points or blocks)[i], gamma)
        if constants:
            constants[i].note(block)
    return blocks


def palm(problem, blocks, rng):
    """Bolte, Sabach and Teboulle, 2014."""
    while True:
        blocks = sweep(problem, blocks, GAMMA)
        yield problem.state(blocks)


def bpl(problem, blocks, rng):
    """Xu and Yin, 2017: a random order, a small capped weight, and a redo if J rises."""
    previous, objective = blocks, problem.objective(blocks)
    constants, cap = [Constants() for _ in blocks], 0.9999 * (GAMMA - 1) / (2 * (GAMMA + 1))
    for _, weight in nesterov():
        order, betas = rng.permutation(len(blocks)), [min(weight, cap * c.ratio) for c in constants]
        points = list(map(ahead, blocks, previous, betas))
        new = sweep(problem, blocks, GAMMA, points=points, order=order, constants=constants)
        if redone := (value := problem.objective(new)) > objective:
            new = sweep(problem, blocks, GAMMA, order=order)
            value = problem.objective(new)
        previous, blocks, objective = blocks, new, value
        yield State(blocks, objective, redone)


def two_steps(problem, blocks, rng, caps):
    """A random order, two steps a block and no redo. `caps` are for the centre and the gradient."""
    gamma, previous = GAMMA if len(blocks) == 2 else 1.5, blocks
    constants = [Constants() for _ in blocks]
    for weight, _ in nesterov():
        new = list(blocks)
        for i in rng.permutation(len(blocks)):
            a, b = (min(weight, cap * constants[i].ratio) for cap in caps(gamma))
            block, x, last = Block(problem, new, i), blocks[i], previous[i]
            for _ in range(2):
                x, last = block.step(ahead(x, last, b), gamma, ahead(x, last, a)), x
            new[i] = x
            constants[i].note(block)
        previous, blocks = blocks, new
        yield problem.state(blocks)


def ibpg(problem, blocks, rng):
    """Hien, Gillis and Patrinos, 2020: the gradient is taken further out than the centre."""
    return two_steps(problem, blocks, rng, lambda g: (0.249 * (g - 1) / g, 0.249 * (g - 1)))


def titan(problem, blocks, rng):
    """Hien, Phan and Gillis, 2023: one weight for both."""
    return two_steps(problem, blocks, rng, lambda g: [(g - 1) / (2 * g)] * 2)


def abpl(problem, blocks, rng):
    """Yang and Min, 2023: all blocks move ahead together. For a tensor, the weight adapts."""
    previous, objective, adaptive = blocks, problem.objective(blocks), 0.2
    for weight, _ in nesterov():
        beta = weight if len(blocks) == 2 else adaptive
        points = [ahead(x, last, beta) for x, last in zip(blocks, previous, strict=True)]
        new = sweep(problem, points, GAMMA)
        accepted = (value := problem.objective(new)) < objective or (
            not any(problem.restrict(points, i).term.value(y) for i, y in enumerate(points))
            and problem.objective(points) <= objective
        )
        if not accepted:
            new = sweep(problem, blocks, GAMMA)
            value = problem.objective(new)
        adaptive = min(1.3 * adaptive, 0.9999) if accepted else adaptive / 1.3
        previous, blocks, objective = blocks, new, value
        yield State(blocks, objective, not accepted)


def pgels(problem, blocks, rng, c=1e-4, delta=0.1):
    """L. Yang, 2024: a weight of about 0.026, and a redo unless a potential falls."""
    previous, potential = blocks, problem.objective(blocks)
    constants = [Constants() for _ in blocks]
    for _, weight in nesterov():
        last = np.array([each.last for each in constants])
        mu = (last + 2 * c) / (1 - delta)
        betas = np.minimum(weight, np.sqrt(delta * (mu - last) * mu) / (2 * (mu + last)))
        for redone in (False, True):
            points = None if redone else list(map(ahead, blocks, previous, betas))
            new = sweep(problem, blocks, GAMMA, points=points, constants=constants)
            objective, moved = problem.objective(new), distances(new, blocks)
            value = objective + delta / 4 * mu @ moved
            if value <= potential - c / 2 * moved.sum():
                break
        previous, blocks, potential = blocks, new, value
        yield State(blocks, objective, redone)


def ipal(problem, blocks, rng, gamma=1.5):
    """W. Yang, 2025: FISTA's weight under a cap, and a redo unless J falls enough."""
    previous, objective = blocks, problem.objective(blocks)
    skipped, cap, rho = (0, 0.9, 1.0) if len(blocks) == 2 else (1, 0.99, 1e-10)
    for weight, _ in itertools.islice(nesterov(), skipped, None):
        points = [
            ahead(x, last, min(weight, cap)) for x, last in zip(blocks, previous, strict=True)
        ]
        new = sweep(problem, blocks, gamma, points=points)
        value = problem.objective(new)
        if redone := value > objective - rho / 2 * distances(new, blocks).sum():
            new = sweep(problem, blocks, gamma)
            value = problem.objective(new)
        previous, blocks, objective = blocks, new, value
        yield State(blocks, objective, redone)


BASELINES = {
    "PALM": palm,
    "BPL": bpl,
    "IBPG": ibpg,
    "TITAN": titan,
    "ABPL": abpl,
    "PGels": pgels,
    "iPAL": ipal,
}


def cost(method, order):
    """Of an iteration in the author's code, in iterations of PALM; `doc/paper.rst` explains it."""
    return 1 if method not in ("IBPG", "TITAN") else 4 if order == 2 else 2


def start(shape, rank, rng):
    """As MATLAB's sprand gives it to the author: for a matrix, 63% nonzero and so over budget."""
    density = 1 - math.exp(-1 if len(shape) == 2 else -0.15)  # cells are drawn with replacement
    return [rng.random((n, rank)) * (rng.random((n, rank)) < density) for n in shape]
