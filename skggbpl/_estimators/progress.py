"""The progress bar that `verbose` turns on."""

from skggbpl._factorisation.search.base import Search
from skggbpl._solver.iteration import States


def with_progress_bar(search: Search, states: States, name: str, max_iter: int) -> States:
    from tqdm.auto import tqdm  # in a notebook, importing it looks for widgets

    with tqdm(desc=name, total=max_iter, postfix="starting") as bar:
        try:
            for state in states:
                error, densities = search.error(state), search.problem.densities(state.blocks)
                density = "/".join(f"{each:.0%}" for each in densities)
                bar.set_postfix_str(f"error={error:.4g}, density={density}", refresh=False)
                bar.update()
                yield state
        except GeneratorExit:  # a run that stops before max_iter is complete too
            bar.total = bar.n
            raise
