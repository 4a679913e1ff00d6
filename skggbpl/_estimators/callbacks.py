"""All contact with scikit-learn's callback API, which is experimental and new in 1.9.

The tasks are: the fit, its starts, and their iterations.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from skggbpl._solver.iteration import State, States


class _Unwatched:
    """A stand-in for a task that no callback can see."""

    def subcontext(self, **_: Any) -> "_Unwatched":
        return self

    call_on_fit_task_begin = subcontext

    def call_on_fit_task_end(self, **_: Any) -> bool:
        return False


class _NoCallbacks:
    def set_callbacks(self, *callbacks: Any) -> Any:
        """Needs scikit-learn 1.9 or later."""
        raise ImportError("Callbacks need scikit-learn 1.9 or later. Upgrade it, or use verbose=1.")

    _init_callback_context = _Unwatched().subcontext


try:
    from sklearn.callback import CallbackSupportMixin as CallbackSupportMixin
    from sklearn.callback import with_callbacks as with_callbacks
except ImportError:
    CallbackSupportMixin = _NoCallbacks

    def with_callbacks(method: Any) -> Any:
        return method


class FitTasks:
    def __init__(self, estimator: Any, X: Any, y: Any) -> None:
        self._arguments = {"estimator": estimator, "X": X, "y": y}
        self._max_iter = estimator.max_iter
        self._fit = estimator._init_callback_context(max_subtasks=estimator.n_init)

    @contextmanager
    def whole_fit(self) -> Iterator[None]:
        """The estimator must be fitted when the block ends."""
        self._fit.call_on_fit_task_begin(**self._arguments)
        yield
        self._fit.call_on_fit_task_end(**self._arguments, reconstruction_attributes={})

    def one_start(self, states: States, attributes: Callable[[State], dict[str, Any]]) -> States:
        """Pass the states on until a callback asks to stop.

        `attributes` is called only if a callback wants a fitted estimator.
        """
        start = self._begin(self._fit, "start", self._max_iter)
        with closing(states):
            stop = False
            while not stop:
                iteration = self._begin(start, "iteration", 0)
                state = next(states)
                fitted = functools.cache(lambda state=state: attributes(state))
                stop = self._end(iteration, fitted)
                try:
                    yield state
                except GeneratorExit:
                    break
        self._end(start, fitted)

    def _begin(self, parent: Any, name: str, max_subtasks: int) -> Any:
        task = parent.subcontext(task_name=name, max_subtasks=max_subtasks)
        return task.call_on_fit_task_begin(**self._arguments)

    def _end(self, task: Any, fitted: Callable[[], dict[str, Any]]) -> bool:
        return task.call_on_fit_task_end(**self._arguments, reconstruction_attributes=fitted)
