"""The progress bar that `verbose` turns on. Any code in a fit can `report` to it."""

import functools
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from skggbpl._kernels.jit import listening

T = TypeVar("T")


class Progress:
    """A bar for each start. It counts the solver's iterations, and names all other work."""

    def __init__(self, name: str, max_iter: int) -> None:
        from tqdm.auto import tqdm  # in a notebook, importing it looks for widgets

        self._new_bar = functools.partial(tqdm, desc=name, total=max_iter, miniters=0)
        self._bar, self._doing, self._figures = self._new_bar(postfix="reading X"), "reading X", ""

    def begin_start(self) -> None:
        if self._bar.n:
            self.close()
            self._bar, self._figures = self._new_bar(), ""

    def iterated(self, figures: str) -> None:
        self._doing = self._figures = figures
        self._bar.set_postfix_str(figures, refresh=False)
        self._bar.update()

    def report(self, doing: str, at_once: bool) -> None:
        self._doing = doing
        self._bar.set_postfix_str(doing, refresh=at_once)
        self._bar.update(0)

    def on_start(self, event: Any) -> None:
        self._bar.set_postfix_str(f"compiling {event.data['dispatcher'].py_func.__name__}")

    def on_end(self, event: Any) -> None:
        self._bar.set_postfix_str(self._doing, refresh=False)

    def close(self, is_complete: bool = True) -> None:
        if is_complete:  # though the run may have stopped before max_iter
            self._bar.total = self._bar.n
            self._bar.set_postfix_str(self._figures, refresh=False)
        self._bar.close()


_shown: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def showing(name: str, max_iter: int) -> Iterator[None]:
    token, is_complete = _shown.set(progress := Progress(name, max_iter)), False
    try:
        with listening("numba:compile", progress.on_start, progress.on_end):
            yield
        is_complete = True
    finally:
        _shown.reset(token)
        progress.close(is_complete)


def begin_start() -> None:
    if progress := _shown.get():
        progress.begin_start()


def shown(
    states: Generator[T, None, None], describe: Callable[[T], str]
) -> Generator[T, None, None]:
    """Pass the solver's states on, and count them on the bar."""
    for state in states:
        if progress := _shown.get():
            progress.iterated(describe(state))
        yield state


def report(doing: str, at_once: bool = True) -> None:
    """Unless `at_once`, the bar is drawn only if it has not been lately."""
    if progress := _shown.get():
        progress.report(doing, at_once)
