"""Algorithm 2 of the paper, as an endless generator of states."""

import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

Blocks: TypeAlias = Sequence[Any]

# The decrease that a speculative iteration must show, per squared distance moved.
RHO = 1e-10


class Problem(Protocol):
    """J = H(x_1, ..., x_N) + sum of F_i(x_i)."""

    def objective(self, blocks: Blocks) -> float: ...

    def restrict(self, blocks: Blocks, index: int) -> Any:
        """The problem in one block, the others held: what a `Stepper` takes."""

    @property
    def noise(self) -> float:
        """The largest rise of the objective that rounding can explain."""


class Step(NamedTuple):
    block: Any
    squared_distance: float


class Stepper(Protocol):
    """Updates one block under its metric. It remembers what its inertia needs."""

    def step(self, restricted: Any, beta: float) -> Step: ...


def inertia(max_beta: float) -> Iterator[float]:
    """The betas: 0, and then t_k / t_{k+1} up to `max_beta`. Restarts do not reset t."""
    t, beta = 1.0, 0.0
    while True:
        yield min(beta, max_beta)
        t, last = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        beta = last / t


class State(NamedTuple):
    blocks: Blocks
    objective: float
    restarted: bool = False
    discarded_rise: float = 0.0  # of a step that was not taken; only rounding may cause one
    is_last: bool = False  # whether no further step may be taken


States: TypeAlias = Generator[State, None, None]


def cycle(
    problem: Problem, steppers: Mapping[int, Stepper], blocks: Blocks, beta: float
) -> tuple[Blocks, float]:
    """Update the blocks in turn. Returns them, and the squared distance moved."""
    new, moved = list(blocks), 0.0
    for i, stepper in steppers.items():
        new[i], distance = stepper.step(problem.restrict(tuple(new), i), beta)
        moved += distance
    return new, moved


def iterate(
    problem: Problem,
    steppers: Mapping[int, Stepper],
    blocks: Blocks,
    max_beta: float,
    propose: Callable[[Blocks], Blocks] | None = None,
) -> States:
    """Yield the iterates; the objective never rises.

    A `max_beta` of 1 gives iGGBPL, and 0 gives GGBPL, of which PALM is a case.

    An iteration may speculate, with inertia or from a point that `propose` puts in
    the iterate's place. If that does not pay, it is done again without either.
    """
    objective, moving = problem.objective(blocks), False
    for beta in inertia(max_beta):
        if not moving:  # there is nothing to carry on
            beta = 0.0
        origin = propose(blocks) if propose else blocks
        new, moved = cycle(problem, steppers, origin, beta)
        value = problem.objective(new)
        speculative = beta > 0 or origin is not blocks
        restarted = speculative and not value <= objective - RHO * moved
        if restarted:
            new = origin = blocks  # which frees the others
            new, _ = cycle(problem, steppers, blocks, 0.0)
            value = problem.objective(new)
        if not value <= objective + problem.noise:
            raise ValueError(
                f"A plain step took the objective from {objective:.6g} to {value:.6g}, "
                "so a metric does not majorise the curvature, or a gradient or a "
                "proximal step is wrong. Raise the metric's constant, or leave it None "
                "to find it by backtracking, and check the gradient."
            )
        rise = max(value - objective, 0.0)
        if moving := not rise:
            blocks, objective = new, value
        new = origin = blocks
        yield State(blocks, objective, restarted, rise)
