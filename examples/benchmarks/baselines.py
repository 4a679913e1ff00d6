"""The paper's six other baselines, on skggbpl's data and projection code.

Each is a generator of states, and takes the Euclidean step 1 / (GAMMA L). We worked
from published descriptions of these methods, not from their authors' code or the full
papers. Every constant and formula below is therefore our reading of its source.
"""

import itertools
import math
from collections import deque

import numpy as np

from skggbpl._factorisation.losses import rowwise
from skggbpl._factorisation.steps.majorising import euclidean
from skggbpl._solver.iteration import RHO, State

GAMMA = 1.01

# A budget is not convex, so with a step this long the descent arguments of BPL, IBPG
# and TITAN allow only this much inertia, times sqrt(previous L / L).
CAP = 0.9999 * (GAMMA - 1) / (2 * (GAMMA + 1))


class Block:
    """The problem in one factor, with its Lipschitz constant."""

    def __init__(self, problem, blocks, index):
        self.view = problem.restrict(blocks, index)
        self.hessian = self.view.quadratic(blocks[index]).hessian
        self.lipschitz = float(euclidean(self.hessian)[0]) + 1e-10

    def step(self, point, centre=None):
        """From `centre`, by default the point itself, along the gradient at `point`."""
        weights = np.full(len(self.hessian), GAMMA * self.lipschitz)
        target = self.view.quadratic(point).target
        if centre is not None:
            target = target + weights * (centre - point)
        new = rowwise.gradient_step(point, target, self.hessian, 1 / weights)
        return self.view.term.project(new, weights)


def fista_weights():
    t = 1.0
    while True:
        t, last = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        yield (last - 1) / t


def ahead(x, previous, beta):
    return rowwise.extrapolate(x, previous, beta) if beta else x


def moved(new, old):
    ones = np.ones(new[0].shape[1])
    return sum(rowwise.squared_distance(a, b, ones) for a, b in zip(new, old, strict=True))


def plain_sweep(problem, points):
    """Step each block in turn from its point, later blocks standing at theirs."""
    blocks = list(points)
    for i in range(len(blocks)):
        blocks[i] = Block(problem, blocks, i).step(blocks[i])
    return blocks


def capped(problem, start, *, repeats, centre_ratio=None, restart=False):
    """FISTA's weight under the cap, with `repeats` steps on a block at a time."""
    blocks, previous = list(start), list(start)
    constants, objective = [0.0] * len(start), math.inf
    for weight in fista_weights():
        before = list(blocks)
        for i in range(len(blocks)):
            block = Block(problem, blocks, i)
            for _ in range(repeats):
                beta = min(weight, CAP * math.sqrt(constants[i] / block.lipschitz))
                x, constants[i] = blocks[i], block.lipschitz
                centre = centre_ratio and ahead(x, previous[i], centre_ratio * beta)
                blocks[i], previous[i] = (block.step(ahead(x, previous[i], beta), centre), x)
        value = problem.objective(blocks)
        if restarted := restart and value > objective:
            blocks = plain_sweep(problem, before)
            value = problem.objective(blocks)
        objective = value
        yield State(list(blocks), objective, restarted)


def bpl(problem, start):
    """Xu and Yin, 2017: redo an iteration without inertia if J rises. We do not shuffle."""
    return capped(problem, start, repeats=1, restart=True)


def ibpg(problem, start):
    """Hien, Gillis and Patrinos, 2020: the proximal centre lies past the gradient's point."""
    return capped(problem, start, repeats=3, centre_ratio=1.01)


def titan(problem, start):
    """Hien, Phan and Gillis, 2023: one capped weight, repeated steps, and no restart."""
    return capped(problem, start, repeats=3)


def adaptive(problem, start, *, test_the_point):
    """All blocks move ahead together. The weight grows on success, and else shrinks."""
    previous = blocks = start
    objective, beta = problem.objective(start), 0.5
    while True:
        points = [ahead(x, last, beta) for x, last in zip(blocks, previous, strict=True)]
        # The point ahead is seldom feasible, so it is judged by the smooth part alone.
        success = not test_the_point or problem.objective(points) <= objective
        if success:
            new = plain_sweep(problem, points)
            value = problem.objective(new)
            success = value <= objective - RHO * moved(new, blocks)
        if not success:
            new = plain_sweep(problem, blocks)
            value = problem.objective(new)
        beta = min(1.1 * beta, 0.9999) if success else beta / 1.1
        previous, blocks, objective = blocks, new, value
        yield State(blocks, objective, not success)


def abpl(problem, start):
    """Yang and Min, 2023: tests the point ahead, and then the new iterate."""
    return adaptive(problem, start, test_the_point=True)


def ipal(problem, start):
    """W. Yang, 2025: tests only the new iterate."""
    return adaptive(problem, start, test_the_point=False)


def pgels(problem, start):
    """L. Yang, 2024: shorten the weight until a potential is below its last three values.

    The source has one block, and searches on the step too. We step block by block and
    keep the step, as for the other methods.
    """
    previous = blocks = start
    potentials = deque([problem.objective(start)], maxlen=3)
    for weight in fista_weights():
        for trial in itertools.count():
            beta = weight * 0.8**trial if trial < 5 else 0.0
            new, inertial_part = list(blocks), 0.0
            for i, (x, last) in enumerate(zip(blocks, previous, strict=True)):
                block = Block(problem, new, i)
                new[i] = block.step(ahead(x, last, beta))
                inertial_part += 0.1 * GAMMA * block.lipschitz / 4 * moved([new[i]], [x])
            objective = problem.objective(new)
            potential = objective + inertial_part
            if not beta or potential <= max(potentials) - 1e-4 / 2 * moved(new, blocks):
                break
        potentials.append(potential)
        previous, blocks = blocks, new
        yield State(blocks, objective, trial > 0)


BASELINES = {"BPL": bpl, "IBPG": ibpg, "TITAN": titan, "ABPL": abpl, "PGels": pgels, "iPAL": ipal}
