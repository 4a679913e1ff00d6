"""When the dearer moves are due, judging by what the last iterations gained."""

import math

from skggbpl._solver.iteration import States

# An iteration that exchanges takes about as long as this many that refit.
_EXCHANGE_COST = 4
# Exchanges go on while one gains this many times `tol`. On images at ranks 80 to 300,
# going on down to `tol` took three times as many iterations, and ended about 1% lower.
_LEAST_GAIN = 10
# A run longer than this is crawling, and its small gains add up: the bar then sinks.
# Without that, Indian Pines as a matrix ended 4% higher at rank 60.
_SHORT_RUN = 50


class Schedule:
    """Shared by the steppers of one run, and by its revival."""

    def __init__(self, tol: float, exchanges_once: bool = False) -> None:
        self._tol, self._exchanges_once, self.objective = tol, exchanges_once, math.inf
        self.exchange_is_due, self.revival_is_due, self.is_slow = True, False, False
        self.is_slowing = False
        self.exchanged = False  # set by a step, since no exchange is made while budgets are slack

    def following(self, states: States) -> States:
        """Pass the states on, and plan the next iteration after each."""
        last_exchange = math.inf
        for count, state in enumerate(states, 1):
            gain, self.objective = self.objective - state.objective, state.objective
            small = self._tol * state.objective
            if self.exchanged:
                last_exchange, self.exchange_is_due, self.exchanged = gain, False, False
            elif not self.exchange_is_due and not self._exchanges_once:
                least = max(_LEAST_GAIN * min(_SHORT_RUN / count, 1), _EXCHANGE_COST) * small
                self.exchange_is_due = last_exchange > max(_EXCHANGE_COST * gain, least)
            # Before iterations 2, 4, 8, ..., so that failures cost little; and before stopping.
            self.is_slow, self.is_slowing = gain <= small, gain <= _LEAST_GAIN * small
            self.revival_is_due = (count + 1).bit_count() == 1 or self.is_slow
            yield state
