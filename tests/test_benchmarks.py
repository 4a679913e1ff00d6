"""The readers, the baselines and the protocol, which live outside the package."""

import hashlib
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat

from examples.benchmarks import baselines, datasets, protocol, sources
from skggbpl._data.local import local_data
from skggbpl._factorisation.budgets.budget import Budget
from skggbpl._factorisation.losses.frobenius import Frobenius
from skggbpl._factorisation.problem import CPProblem

from . import paper
from .helpers import assert_feasible


def test_the_papers_four_data_sets_are_read(tmp_path):
    counts, images = (
        np.array([[0, 2], [3, 0]], np.uint8),
        np.arange(24, dtype=np.uint8).reshape(6, 2, 2),
    )
    savemat(tmp_path / "BASEHOCK.mat", {"X": counts, "Y": [1, 2]})
    savemat(tmp_path / "lp_ship12l.mat", {"Problem": {"A": sparse.csc_matrix(-1.0 * counts)}})
    np.savez(
        tmp_path / "breastmnist_224.npz",
        test_images=images[4:],
        train_images=images[:3],
        val_images=images[3:4],
    )
    np.save(tmp_path / "microPNW.npy", np.reshape([[-1, 7], [0, 7], [3, 7]], (3, 1, 2, 1)))

    assert_array_equal(datasets.load("BASEHOCK", tmp_path).toarray(), counts)
    assert_array_equal(datasets.load("lp_ship12l", tmp_path).toarray(), counts)
    assert_array_equal(datasets.load("BreastMNIST", tmp_path), images)
    assert_array_equal(datasets.load("microPNW", tmp_path).squeeze(), [[0, 0], [0.25, 0], [1, 0]])


def test_a_download_is_kept_only_with_the_right_checksum(tmp_path, monkeypatch):
    (tmp_path / "a.mat").write_bytes(b"data")
    location, folder = tmp_path.as_uri() + "/", tmp_path / "mine"
    monkeypatch.setitem(sources.SOURCES, "a.mat", (location, "0" * 64))
    with pytest.raises(FileNotFoundError, match="wrong checksum"):
        sources.fetch(folder, "a.mat")
    assert not folder.exists()
    monkeypatch.setitem(sources.SOURCES, "a.mat", (location, hashlib.sha256(b"data").hexdigest()))
    assert sources.fetch(folder, "a.mat").read_bytes() == b"data"


@pytest.mark.parametrize("name", baselines.BASELINES)
def test_baselines_stay_feasible_and_keep_up_with_palm(X, name):
    rng = np.random.default_rng(0)
    budgets = [Budget("factor", int(0.6 * n * 4), (n, 4)) for n in X.shape]
    start = [budget.project(rng.random(budget.shape), np.ones(4)) for budget in budgets]
    problem = CPProblem(Frobenius(local_data(X, X.shape[1:], None)), budgets, [1.0] * X.ndim)
    palm = paper.iterates(
        X, start, [b.limit for b in budgets], alpha=1, metric="euclidean", inertial=False
    )

    states = list(itertools.islice(baselines.BASELINES[name](problem, start), 30))

    for state in states:
        assert_feasible(state.blocks, 0.6)
        assert_allclose(state.objective, problem.objective(state.blocks))
    assert states[-1].objective < 1.2 * next(itertools.islice(palm, 29, None))[1]


def test_the_protocol_resumes(tmp_path):
    arguments = ["--quick", "--runs", "1", "--iterations", "3", "--out", str(tmp_path)]
    protocol.main(arguments)
    lost, *kept = sorted((tmp_path / "runs").iterdir())
    contents = [path.read_bytes() for path in kept]
    lost.unlink()

    protocol.main(arguments)

    assert lost.exists()
    assert [path.read_bytes() for path in kept] == contents
    table = (tmp_path / "protocol-sparse-digits-8.csv").read_text(encoding="utf-8")
    assert [line.split(",")[0] for line in table.splitlines()[1:]] == protocol.METHODS
