"""The progress bar that `verbose` turns on."""

import math

from skggbpl._data.nonzeros import count_all
from skggbpl._factorisation.problem import CPProblem
from skggbpl._parallel.shards import total
from skggbpl._solver.iteration import States


def with_progress_bar(problem: CPProblem, states: States, name: str, max_iter: int) -> States:
    from tqdm.auto import tqdm  # in a notebook, importing it looks for widgets

    with tqdm(desc=name, total=max_iter, postfix="starting") as bar:
        try:
            for state in states:
                factors = problem.factors(state.blocks)
                error = problem.relative_error_at(state)
                density = "/".join(
                    f"{total(count_all, factor) / math.prod(budget.shape):.0%}"
                    for factor, budget in zip(factors, problem.budgets, strict=True)
                )
                bar.set_postfix_str(f"error={error:.4g}, density={density}", refresh=False)
                bar.update()
                yield state
        except GeneratorExit:  # a run that stops before max_iter is complete too
            bar.total = bar.n
            raise
