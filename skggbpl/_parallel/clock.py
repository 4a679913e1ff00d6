"""Wall time that leaves compilation out, and deadlines in it."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from skggbpl._kernels.jit import listening


class Clock:
    """Seconds since its creation, less those spent paused. Pauses may overlap."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pauses = 0
        self._born = self._origin = self._paused_at = time.perf_counter()

    def __call__(self) -> float:
        with self._lock:
            now = self._paused_at if self._pauses else time.perf_counter()
            return now - self._origin

    @property
    def left_out(self) -> float:
        """The seconds that it has not counted."""
        with self._lock:
            ongoing = time.perf_counter() - self._paused_at if self._pauses else 0.0
            return self._origin - self._born + ongoing

    def leave_out(self, seconds: float) -> None:
        """Take back seconds that were counted, in which another process compiled."""
        with self._lock:
            self._origin += max(seconds, 0.0)

    def on_start(self, event: object = None) -> None:
        with self._lock:
            if not self._pauses:
                self._paused_at = time.perf_counter()
            self._pauses += 1

    def on_end(self, event: object = None) -> None:
        with self._lock:
            if self._pauses == 1:
                self._origin += time.perf_counter() - self._paused_at
            # Another thread may have been compiling since before the clock began.
            self._pauses = max(self._pauses - 1, 0)

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.on_start()
        try:
            yield
        finally:
            self.on_end()


@dataclass(frozen=True)
class Deadline:
    """The time by which some work must end. No other part of a fit decides by the clock."""

    clock: Clock
    end: float = math.inf

    @property
    def is_past(self) -> bool:
        return self.clock() >= self.end

    def halfway(self) -> "Deadline":
        """The deadline of a stage, which leaves half of the time that is left to later ones."""
        return Deadline(self.clock, (self.clock() + self.end) / 2)

    def paced(self, count: int) -> Iterator[float]:
        """Progress up to 1 in so many even steps; or in longer ones, so as to end in time."""
        began, progress = self.clock(), 0.0
        for step in range(1, count + 1):
            if progress < 1:
                spent = 1 if self.is_past else (self.clock() - began) / (self.end - began)
                yield (progress := min(max(step / count, spent), 1))


@contextmanager
def running_clock() -> Iterator[Clock]:
    """A clock that pauses while numba compiles or loads a kernel."""
    clock = Clock()
    with listening("numba:compiler_lock", clock.on_start, clock.on_end):
        yield clock
