"""What the progress bar says of the solver's iterations."""

from skggbpl._factorisation.search.base import Search
from skggbpl._progress import Progress
from skggbpl._solver.iteration import States


def shown_on(progress: Progress, search: Search, states: States) -> States:
    progress.begin_start()
    for state in states:
        density = "/".join(f"{each:.0%}" for each in search.problem.densities(state.blocks))
        progress.iterated(f"error={search.error(state):.4g}, density={density}")
        yield state
