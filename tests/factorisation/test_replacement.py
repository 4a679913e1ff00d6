"""Which component is least needed, and what replacing it does to the model."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples.benchmarks import made_up
from skggbpl import SparseNCP
from skggbpl._estimators.parameters import check_parameters
from skggbpl._factorisation.steps import replacement, revival
from skggbpl._factorisation.steps.schedule import Schedule
from skggbpl._solver.iteration import State
from tests.helpers import compose


@pytest.mark.parametrize("shape", [(30, 20), (12, 10, 8)])
@pytest.mark.parametrize("mode", [0, 1])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_mixture_of_others_is_spare_at_the_cost_that_is_stated(shape, mode, noise):
    rng = np.random.default_rng(0)
    factors = [rng.random((n, 5)) ** 3 for n in shape]
    for factor in factors[2:]:
        factor[:, 1] = factor[:, 3] = factor[:, 0]
    mixed = factors[1 - mode]
    mixed[:, 3] = mixed[:, 0] + 2 * mixed[:, 1] + noise * rng.random(len(mixed))
    X, settings = compose(factors), check_parameters(SparseNCP(5, sparsity=None), shape, True)

    with settings.reader.loss(X) as loss:
        problem = settings.problem(loss)
        spare = next(replacement.spares(problem, replacement.grams_of(problem, factors), 4))
        candidates = replacement.random_columns(problem, rng)
        new = replacement.replace_component(problem, factors, [spare], candidates)

    assert (spare.component, spare.mode) == (3, mode)
    assert_allclose(np.sum((compose(new) - X) ** 2) / 2, spare.cost, atol=1e-9)
    assert not new[0][:, 3].any()
    assert new[1][:, 3].all()


def test_like_components_in_noise_are_not_replaced_again_and_again():
    X = made_up.cells(1000, 2000, 0)[0]
    model = SparseNCP(10, sparsity=None, beta_loss=1, dispersion="per-feature", random_state=0)
    with mock.patch.object(revival, "_grown", wraps=revival._grown) as grown:
        model.fit(X)
    assert not grown.called


def test_an_exchange_that_a_failed_revival_forced_does_not_end_the_exchanges():
    def states():
        for objective, restarted in [(100.0, False), (100.0, True)]:
            schedule.exchanged = True
            yield State([], objective, restarted)

    schedule = Schedule(1e-4)
    list(schedule.following(states()))
    assert schedule.exchange_is_due
