from dataclasses import replace

import numpy as np
import pytest
from sklearn.datasets import load_digits

from skggbpl import DegenerateFitWarning, SparseNMF
from skggbpl._factorisation import fit
from skggbpl._factorisation.losses.newton import NewtonRows
from skggbpl._factorisation.problem import CPProblem
from skggbpl._factorisation.rank import spectrum
from skggbpl._factorisation.steps.schedule import Schedule
from skggbpl._parallel import clock
from skggbpl._solver.driver import Goal, Stopping
from skggbpl._solver.iteration import State
from tests.helpers import SCOPES, counts, estimator_for, hide, ignore_fit_warnings, planted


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


@pytest.mark.parametrize(("goal", "count"), [(0.9, 2), (0.2, 4), (-0.5, 6), (-100, 3)])
def test_a_run_ends_once_it_passes_its_goal_or_cannot(goal, count):
    rule = Stopping(clock.Deadline(clock.Clock()), window=2, goal=Goal(goal, horizon=4))
    objectives = 0.5 ** np.arange(20)
    assert next(k for k in range(1, 20) if rule.reason(objectives[:k])) == count


def test_a_deadline_hurries_what_is_paced():
    now = [0.0]
    deadline = clock.Deadline(lambda: now[0], 8).halfway()
    assert list(deadline.paced(4)) == [0.25, 0.5, 0.75, 1]
    assert [now.append(now.pop() + 3) or each for each in deadline.paced(4)] == [0.25, 0.75, 1]
    assert list(deadline.paced(4)) == [1]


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
    [
        {},
        {"beta_loss": 1},
        {"sparsity": "auto"},
        {"sparsity": "bic"},
        {"metric": "row_sum"},
        {"n_init": 100},
        pytest.param({"beta_loss": 1, "dispersion": "auto"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_t_max_is_used_up_and_overrun_by_one_iteration_at_most(X, ticks, t_max, params):
    model = estimator_for(X, 6, t_max=t_max, max_iter=10**6, tol=0, **params).fit(X)
    assert model.stop_reason_ == "t_max"
    assert max(model.history_["time"][:-1], default=0) < t_max <= model.history_["time"][-1]
    assert t_max <= ticks[0] < t_max + 3 * X.ndim  # a step, a restart and a revival a mode


@pytest.mark.parametrize("hidden", [0, 0.1])
def test_the_choice_of_a_rank_keeps_to_t_max_and_the_advice_works(hidden, ticks, monkeypatch):
    def ticking(x):
        ticks[0] += 1
        return eigenvalues(x)

    eigenvalues, X = spectrum._eigenvalues, hide(10 * counts((60, 30), 3) + 1, hidden)
    monkeypatch.setattr(spectrum, "_eigenvalues", ticking)
    model = SparseNMF("infer", sparsity=None, t_max=8, random_state=0)
    with pytest.warns(DegenerateFitWarning, match="ended the choice of the rank.*Raise t_max"):
        model.fit(X)
    assert ticks[0] < 8 + 6
    model.set_params(t_max=10**4).fit(X)


def test_deleting_components_keeps_to_t_max_and_says_so(ticks):
    X = np.random.default_rng(0).poisson(20 * planted((100, 40), 5, density=0.5)[0])
    model = SparseNMF("infer", sparsity=("bic", None), beta_loss=1, t_max=60, random_state=0)
    with pytest.warns(DegenerateFitWarning, match="t_max ended the choice of the rank"):
        model.fit(X)
    assert ticks[0] < 60 + 6
    assert model.set_params(t_max=None).fit(X).n_components_ == 5


@ignore_fit_warnings
def test_a_run_that_would_pass_the_allowance_ends_there(X, monkeypatch):
    def with_no_leeway(*args):
        start, path = with_budgets(*args)
        error = start.problem.relative_error_at(start.problem.state(start.blocks))
        shrinking = replace(start.problem, alphas=[9.0] * X.ndim)  # which raises the error
        return start._replace(problem=shrinking), path._replace(allowed_error=1.001 * error)

    with_budgets = fit.with_budgets
    monkeypatch.setattr(fit, "with_budgets", with_no_leeway)
    model = estimator_for(X, sparsity="auto", tol=0).fit(X)
    assert (model.n_iter_, model.stop_reason_) == (1, "tol")


@ignore_fit_warnings
def test_later_starts_share_t_max(X, ticks):
    estimator_for(X, t_max=400, n_init=10**6).fit(X)
    assert 400 <= ticks[0] < 400 + 6 * X.ndim


@ignore_fit_warnings
@pytest.mark.parametrize("scope", SCOPES)
@pytest.mark.slow
def test_a_warm_start_solves_fewer_rows_than_a_cold_one(scope, monkeypatch):
    X = load_digits().data[:300]
    calls, each_row = [], NewtonRows._each_row
    monkeypatch.setattr(
        NewtonRows, "_each_row", lambda *a, **k: calls.append(0) or each_row(*a, **k)
    )
    params = {"sparsity_scope": scope, "beta_loss": 1, "warm_start": True}
    models = [estimator_for(X, 6, **params).set_params(random_state=seed) for seed in range(6)]
    before, cold = [model.fit(X).objective_ for model in models], len(calls)
    assert all(m.fit(X).objective_ < 1.02 * old for m, old in zip(models, before, strict=True))
    assert len(calls) - cold < cold
