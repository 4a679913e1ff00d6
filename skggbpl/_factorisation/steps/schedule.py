"""When the dearer moves are due, judging by what the last iterations gained."""

import math

from skggbpl._solver.iteration import States

# An iteration that exchanges takes about as long as this many that refit.
_EXCHANGE_COST = 4
# Exchanges go on while one gains this many times `tol`. Later ones would take most of the time.
_LEAST_GAIN = 10


class Schedule:
    """The plan of one run, which its steppers and its revival share."""

    def __init__(self, tol: float, exchanges_once: bool = False) -> None:
        self._tol, self._exchanges_once, self.objective = tol, exchanges_once, math.inf
        self.exchange_is_due, self.revival_is_due = True, False
        self.exchanged = False  # set by a step, since no exchange is made while budgets are slack
        self.found_waste = False  # set by a revival

    def following(self, states: States) -> States:
        """Pass the states on, and plan the next iteration after each."""
        last_exchange, was_slow = math.inf, False
        for count, state in enumerate(states, 1):
            gain, self.objective = self.objective - state.objective, state.objective
            small = self._tol * state.objective
            # A revival forces an exchange, which says nothing if both were undone.
            if self.exchanged and (self.exchange_is_due or not state.restarted):
                last_exchange, self.exchange_is_due = gain, False
            elif not self.exchange_is_due and not self._exchanges_once:
                self.exchange_is_due = last_exchange > max(
                    _EXCHANGE_COST * gain, _LEAST_GAIN * small
                )
            # Before iterations 2, 4, 8, ..., so that failures cost little; and when progress
            # stalls, for as long as they succeed.
            has_paid = self.found_waste and not state.restarted
            is_stalled = gain <= small and (has_paid or not was_slow)
            self.revival_is_due = (count + 1).bit_count() == 1 or is_stalled
            was_slow, self.exchanged = gain <= small, False
            yield state
