"""The readers, the baselines and the protocol, which live outside the package."""

import hashlib
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat

from examples.benchmarks import baselines, datasets, protocol, rivals, sharing, sources
from skggbpl._data.local import local_data
from skggbpl._factorisation.constraints.counts import FactorCount
from skggbpl._factorisation.constraints.domain import Domain
from skggbpl._factorisation.losses.frobenius import Frobenius
from skggbpl._factorisation.problem import CPProblem
from skggbpl._kernels.families import family_of
from skggbpl._parallel import threads
from tests import paper
from tests.helpers import assert_feasible, noisy


def test_the_papers_four_data_sets_are_read(tmp_path):
    counts, images = (
        np.array([[0, 2], [3, 0]], np.uint8),
        np.arange(24, dtype=np.uint8).reshape(6, 2, 2),
    )
    savemat(tmp_path / "BASEHOCK.mat", {"X": counts, "Y": [1, 2]})
    savemat(tmp_path / "lp_ship12l.mat", {"Problem": {"A": sparse.csc_matrix(-1.0 * counts)}})
    np.savez(
        tmp_path / "breastmnist_224.npz",
        val_images=images[4:],
        train_images=images[:3],
        test_images=images[3:4],
    )
    ramp = np.linspace(0, 1, 45000).reshape((15000, 3, 1), order="F")
    savemat(tmp_path / "PNW-ML.mat", {"waves": ramp * np.arange(1, 51) - 7, "labels": [1, 2]})

    assert_array_equal(datasets.load("BASEHOCK", tmp_path).toarray(), counts)
    assert_array_equal(datasets.load("lp_ship12l", tmp_path).toarray(), counts)
    assert_array_equal(datasets.load("BreastMNIST", tmp_path), images)
    waves = datasets.load("microPNW", tmp_path)
    assert waves.shape == (100, 150, 3, 50)
    assert_allclose(waves[4, 2, 1], np.full(50, (4 + 2 * 100 + 15000) / 44999))


def test_a_download_is_kept_only_with_the_right_checksum(tmp_path, monkeypatch):
    (tmp_path / "a.mat").write_bytes(b"data")
    location, folder = tmp_path.as_uri() + "/", tmp_path / "mine"
    monkeypatch.setitem(sources.SOURCES, "a.mat", (location, "0" * 64))
    with pytest.raises(FileNotFoundError, match="wrong checksum"):
        sources.fetch(folder, "a.mat")
    assert not folder.exists()
    monkeypatch.setitem(sources.SOURCES, "a.mat", (location, hashlib.sha256(b"data").hexdigest()))
    assert sources.fetch(folder, "a.mat").read_bytes() == b"data"


def problem_and_start(X):
    budgets = [FactorCount(Domain((n, 4)), int(0.6 * n * 4)) for n in X.shape]
    problem = CPProblem(
        Frobenius(local_data(X, X.shape[1:], None), family_of(2)), budgets, [1.0] * X.ndim
    )
    rng = np.random.default_rng(0)
    return problem, [rng.random((n, 4)) for n in X.shape], rng


def test_palm_steps_by_the_authors_constants(X):
    problem, factors, rng = problem_and_start(X)
    new = next(baselines.palm(problem, factors, rng)).blocks[0]
    others = paper.khatri_rao(factors[1:])
    gram, identity = others.T @ others, np.eye(4)
    bound = np.linalg.norm(gram) + 1 if X.ndim == 2 else np.linalg.norm(gram + identity)
    gradient = factors[0] @ (gram + identity) - X.reshape(len(X), -1) @ others
    step = factors[0] - gradient / (1.1 * bound)
    assert_allclose(new, paper.project(step, 1, problem.limits[0].max_nonzeros))


@pytest.mark.parametrize("name", list(baselines.BASELINES)[1:])
def test_baselines_stay_feasible_and_descend(X, name):
    problem, *start = problem_and_start(X)
    states, palm = (
        list(itertools.islice(baselines.BASELINES[each](problem, *start), 30))
        for each in (name, "PALM")
    )
    for state in states:
        assert_feasible(state.blocks, 0.6)
        assert_allclose(state.objective, problem.objective(state.blocks))
    assert states[-1].objective < min(0.9 * states[0].objective, 2 * palm[-1].objective)
    assert states[-1].objective != palm[-1].objective


@pytest.mark.slow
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


def test_a_rival_that_stops_at_once_is_refused():
    X = noisy((40, 24))
    with pytest.raises(RuntimeError, match="no fair rival"):
        rivals.run(rivals.nmf(4, 0, tol=0.5), X)
    assert not rivals.run(rivals.nmf(4, 0), X).cut_short


def test_the_serial_share_counts_what_runs_outside_shared_sections(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(sharing.time, "perf_counter", lambda: now[0])

    def work(rows):
        now[0] += rows.stop - rows.start

    def call():
        with threads.team():
            work(slice(0, 3))
            threads.split(work, 5, 1)  # too small to share
            threads.split(work, 8, 4e6)  # enough for four threads
            threads.split(work, 64, 1e9)

    assert sharing.serial_share(call) == (8 / 80, 80 / (8 + 8 / 4 + 64 / 16))
