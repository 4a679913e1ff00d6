import numpy as np
import pytest
from sklearn.datasets import load_digits

from skggbpl._factorisation.losses.newton import NewtonRows
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.steps.schedule import Schedule
from skggbpl._parallel import clock
from skggbpl._solver.driver import Stopping
from skggbpl._solver.iteration import State

from .helpers import SCOPES, estimator_for, ignore_fit_warnings


def stops_at(objectives, floor=0.0):
    rule = Stopping(clock.Deadline(clock.Clock()), 1e-4, 10**6, window=10, floor=floor)
    steps = range(1, len(objectives) + 1)
    return next((k for k in steps if rule.reason(objectives[:k])), None)


def test_a_levelled_objective_stops_soon():
    assert 11 <= stops_at(1 + 0.5 ** np.arange(100)) <= 25


def test_a_plateau_that_is_being_left_is_not_the_end():
    objectives = 1 + 1 / (1 + np.exp((np.arange(400) - 200) / 10))
    assert stops_at(objectives) > 250


def test_one_idle_iteration_is_not_the_end():
    assert stops_at(np.repeat(0.9 ** np.arange(30), 2)) is None


def test_an_exact_fit_stops_at_the_floor():
    objectives = 0.5 ** np.arange(200)
    assert stops_at(objectives) is None
    assert stops_at(objectives, floor=1e-8) < 60


def test_the_clock_leaves_out_overlapping_pauses(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clock.time, "perf_counter", lambda: now[0])
    watch = clock.Clock()
    watch.on_end()  # of a compilation that began earlier
    now[0] = 1.0
    with watch.paused():
        with watch.paused():
            now[0] = 5.0
        now[0] = 7.0
        assert watch() == pytest.approx(1.0)
    now[0] = 9.0
    assert watch() == pytest.approx(3.0)


def exchanges(gains, tol=1e-4):
    """The iterations that exchange, when one gains `gains(k)` and a refit a hundredth of that."""
    schedule, due = Schedule(tol), []

    def states():
        objective = 1.0
        for k in range(40):
            due.append(schedule.exchange_is_due)
            schedule.exchanged = due[-1]
            objective -= gains(k) * (1 if due[-1] else 0.01)
            yield State([], objective, False)

    list(schedule.following(states()))
    return np.flatnonzero(due).tolist()


def test_exchanges_alternate_with_refits_while_they_pay():
    assert exchanges(lambda k: 0.01 if k < 5 else 1e-4) == [0, 2, 4, 6]
    assert exchanges(lambda k: 0.01 if k < 5 else 1e-4, tol=1e-6) == list(range(0, 40, 2))


@pytest.fixture
def ticks(monkeypatch):
    """Time that passes only with work: a second for each row problem that is set up."""
    now, restrict = [0.0], CPProblem.restrict

    def ticking(*args):
        now[0] += 1
        return restrict(*args)

    monkeypatch.setattr(clock.time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(CPProblem, "restrict", ticking)
    return now


@ignore_fit_warnings
@pytest.mark.parametrize("t_max", [30, 100, 300])
@pytest.mark.parametrize(
    "params",
    [{}, {"beta_loss": 1}, {"sparsity": "auto"}, {"metric": "row_sum"}, {"n_init": 100}],
    ids=str,
)
def test_t_max_is_used_up_and_overrun_by_one_iteration_at_most(X, ticks, t_max, params):
    model = estimator_for(X, 6, t_max=t_max, max_iter=10**6, tol=0, **params).fit(X)
    assert model.stop_reason_ == "t_max"
    assert max(model.history_["time"][:-1], default=0) < t_max <= model.history_["time"][-1]
    assert t_max <= ticks[0] < t_max + 3 * X.ndim  # a step, a restart and a revival a mode


@ignore_fit_warnings
def test_later_starts_share_t_max(X, ticks):
    estimator_for(X, t_max=400, n_init=10**6).fit(X)
    assert 400 <= ticks[0] < 400 + 6 * X.ndim


@ignore_fit_warnings
@pytest.mark.parametrize("scope", SCOPES)
def test_a_warm_start_solves_fewer_rows_than_a_cold_one(scope, monkeypatch):
    X = load_digits().data[:300]
    calls, each_row = [], NewtonRows._each_row
    monkeypatch.setattr(
        NewtonRows, "_each_row", lambda *a, **k: calls.append(0) or each_row(*a, **k)
    )
    model = estimator_for(X, 6, sparsity_scope=scope, beta_loss=1, warm_start=True)
    before, cold = model.fit(X).objective_, len(calls)
    assert model.fit(X).objective_ < 1.02 * before
    assert len(calls) - cold < cold
