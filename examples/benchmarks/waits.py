"""Where users wait: many samples, one sample, many cores, and the first call.

From the root of a checkout: python -m examples.benchmarks.waits --data FOLDER
"""

import os
import pickle
import statistics
import subprocess
import sys
import tempfile

import numpy as np
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d

from . import common, datasets
from .common import ours, timed
from .counts import FREE
from .sharing import CORES, serial_share
from .tables import main, race


def _patches(bench):
    count = bench.pick(100_000, 10_000)
    side, rank = bench.pick((12, 40), (3, 3))
    photographs = np.mean(load_sample_images().images, axis=-1)
    parts = [
        extract_patches_2d(p, (side, side), max_patches=count, random_state=0) for p in photographs
    ]
    X = np.concatenate(parts).reshape(2 * count, -1)
    return f"{common.by(X.shape)} patches of two photographs, rank {rank}", X, rank, {}


def _cells(bench):
    """Each is a Poisson draw about a real one."""
    X, rank, name = bench.load(("pbmc", 20), ("sparse digits", 3))
    rng = np.random.default_rng(0)
    X = X.astype(np.float32)[rng.integers(X.shape[0], size=bench.pick(120_000, 300))]
    X.data[:] = rng.poisson(X.data)
    X.eliminate_zeros()
    name = f"{X.shape[0]:,} redrawn samples of {name}, Kullback-Leibler, float32, no budget"
    return name, X, rank, FREE


def many_samples(bench):
    """Beside a start on all the samples, which any init but the default makes."""
    for (name, X, rank, params), init in [(_patches(bench), "nndsvd"), (_cells(bench), "random")]:
        models = ours(X, rank, **params), ours(X, rank, init=init, **params)
        seconds = [timed(model.fit_transform, X)[0] for model in models]
        qualities = [f"objective {model.objective_:.5g}" for model in models]
        yield race(name, *seconds, f"init={init!r}", qualities)
        yield [f"{name}: transform", f"{timed(models[0].transform, X)[0]:.3g} s", "", ""]


def one_sample(bench):
    X, rank, name = bench.load(("newsgroups tf-idf", 100), ("sparse digits", 4))
    params = {"max_nonzeros": (None, 50), "sparsity_scope": ("factor", "component")}
    model = ours(X, rank, max_iter=5, **params).fit(X)
    seconds = statistics.median(timed(model.transform, X[[i]])[0] for i in range(100))
    name += ", 50 words a topic"
    yield [f"{name}: transform of one document", f"{1000 * seconds:.2g} ms", "", ""]
    stored, dense = len(pickle.dumps(model)), model.components_.nbytes
    yield [
        f"{name}: the pickle",
        f"{stored / 1e6:.2g} MB",
        f"the dense components: {dense / 1e6:.2g} MB",
        f"{stored / dense:.2g}x",
    ]


def _large(bench):
    yield _patches(bench)
    yield _cells(bench)
    X, rank, name = bench.load(("COIL20", 300), ("digits", 4))
    yield name, X, rank, {}
    shape, rank = bench.pick(((780, 224, 224), 50), ((40, 30, 30), 4))
    yield f"made-up {common.by(shape)}, rank {rank}", datasets.made_up_dense(shape), rank, {}
    shape, count, rank = bench.pick(((200_000, 50_000), 10**7, 50), ((2000, 500), 10**4, 4))
    name = f"made-up {common.by(shape)} with {count:,} nonzeros, rank {rank}"
    yield name, datasets.made_up_sparse(shape, count).tocsr(), rank, {}


def cores(bench):
    for name, X, rank, params in _large(bench):
        share, bound = serial_share(ours(X, rank, **params).fit_transform, X)
        yield [
            name,
            f"{share:.1%} serial",
            "",
            f"projected for {CORES} cores: at most {bound:.1f}x",
        ]


def startup(bench):
    code = """
import time; began = time.perf_counter()
from sklearn.datasets import load_digits
X = load_digits().data[:200]; imported = time.perf_counter()
from skggbpl import SparseNMF
SparseNMF(beta_loss={}).fit(X)
print(time.perf_counter() - imported, imported - began)"""

    def trial(loss):
        with tempfile.TemporaryDirectory() as cache:
            env = os.environ | bench.pick({"NUMBA_CACHE_DIR": cache}, {})
            command = [sys.executable, "-c", code.format(loss)]
            outputs = [subprocess.check_output(command, env=env) for _ in range(2)]
        return [float(word) for output in outputs for word in output.split()]

    for name, loss in bench.pick([("default", 2), ("Kullback-Leibler", 1)], [("default", 2)]):
        first, _, later, theirs = bench.medians(lambda _, loss=loss: trial(loss))
        yield [
            f"Importing skggbpl and a tiny {name} fit",
            f"{first:.1f} s the first time, compiling; {later:.1f} s in a later process",
            f"importing scikit-learn, beforehand: {theirs:.1f} s",
            "",
        ]


if __name__ == "__main__":
    main("waits", [many_samples, one_sample, cores, startup], __doc__)
