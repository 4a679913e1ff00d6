"""How much of a fit threads could share, measured on one of them."""

import collections
import time
from contextlib import nullcontext
from unittest import mock

from skggbpl._parallel import machine, threads

CORES = 16


class _IdlePool(nullcontext):
    """Its helpers never start, so the caller takes every slice; and it times those sections."""

    def __init__(self):
        super().__init__(self)
        self.seconds, self._sections = collections.Counter(), []

    def submit(self, task):
        if not self._sections or self._sections[-1]["task"] is not task:
            self._sections.append({"task": task, "began": time.perf_counter(), "helpers": 0})
        self._sections[-1]["helpers"] += 1
        self._sections[-1]["left"] = self._sections[-1]["helpers"]
        return self

    def cancel(self):
        section = self._sections[-1]
        section["left"] -= 1
        if not section["left"] and self._sections.pop() and not self._sections:
            self.seconds[1 + section["helpers"]] += time.perf_counter() - section["began"]
        return True


def serial_share(function, *args):
    """The share of the call that no second thread could take; and the speed-up that is left.

    That is Amdahl's bound for `CORES`, where each section counts with the threads that it asks for.
    """
    pool = _IdlePool()
    with (
        mock.patch.object(machine, "n_threads", return_value=CORES),
        mock.patch.object(threads, "ThreadPoolExecutor", return_value=pool),
    ):
        began = time.perf_counter()
        function(*args)
        whole = time.perf_counter() - began
    alone = whole - pool.seconds.total()
    return alone / whole, whole / (alone + sum(t / n for n, t in pool.seconds.items()))
