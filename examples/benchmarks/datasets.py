"""Reads the benchmark data from a folder, and fetches what can be fetched."""

import functools
import hashlib
import operator
import urllib.request
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.io import loadmat
from sklearn.datasets import load_digits
from sklearn.feature_extraction.text import TfidfTransformer
from tensorly.datasets import load_indian_pines

_SCIKIT_FEATURE = "https://raw.githubusercontent.com/jundongl/scikit-feature/master/skfeature/data/"
_FAST_TOPICS = (
    "https://raw.githubusercontent.com/stephenslab/fastTopics/"
    "8406f5f4de379e7ff8b43ecfee93cca42a8e7a57/"
)
_UNMIXING = (
    "https://raw.githubusercontent.com/UPCGIT/Hyperspectral-Unmixing-Models/"
    "3ec77a26ce726c2843b4e29070b435056941df39/Datasets/"
)

# By file name: the folder that it is in, and its SHA-256.
SOURCES = {
    "BASEHOCK.mat": (
        _SCIKIT_FEATURE,
        "e0452e0f3c0fefdc5cb6352165e4ba4a25c3a2a7b5a5b4d44e103742d6317aa0",
    ),
    "COIL20.mat": (
        _SCIKIT_FEATURE,
        "4595ebdda07f47b0eb014fcfaddc22b452f9aed9c1d9261a0d5bc336c1ee1344",
    ),
    "ORL.mat": (
        _SCIKIT_FEATURE,
        "e257ec36002e48688ed7f3b9fda13f479f2fd98864fa0672d1353eda1912b189",
    ),
    "lp_ship12l.mat": (
        "https://sparse.tamu.edu/mat/LPnetlib/",
        "ee976cf9b0236c068b9c239c00d7c598d54f70f37386d6ae648211fc11e56fb7",
    ),
    "newsgroups.RData": (
        _FAST_TOPICS + "inst/datafiles/",
        "fe3ac705e7327a6cb5b8bc2980106c72d38ddc683a65a3395fadf91fd8fdef3e",
    ),
    "pbmc_facs.RData": (
        _FAST_TOPICS + "data/",
        "90ae0879b8c7ba4d456f9a0d1be964213b0dda6788a7b05b48d867b9f76f2946",
    ),
    "Samson.mat": (_UNMIXING, "49530e80d0dabf6b1fb9cde2d6cf257f89a344afe9c13b2cc912eb22f344de18"),
    "Jasper.mat": (_UNMIXING, "834a3ef14426140bd76f5731755e9338e98ce18e4816b552533ab288b3799468"),
}
BY_HAND = {
    "breastmnist_224.npz": "Get it from https://github.com/MedMNIST/MedMNIST.",
    "microPNW.npy": (
        "Make the 4-way array of spectrograms, samples first, from the waveforms at "
        "https://github.com/niyiyu/PNW-ML, and store it with numpy.save."
    ),
}


def fetch(folder: Path, name: str) -> Path:
    path = folder / name
    if path.exists():
        return path
    if name in BY_HAND:
        raise FileNotFoundError(f"{path} is missing. {BY_HAND[name]}")
    location, checksum = SOURCES[name]
    try:
        with urllib.request.urlopen(location + name, timeout=60) as response:
            content = response.read()
    except OSError as error:
        raise FileNotFoundError(
            f"{path} is missing, and {location + name} failed: {error}"
        ) from None
    if hashlib.sha256(content).hexdigest() != checksum:
        raise FileNotFoundError(f"{path} is missing, and {location + name} has the wrong checksum.")
    folder.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".part")
    partial.write_bytes(content)
    return partial.replace(path)


def _matrix(folder: Path, name: str) -> np.ndarray:
    return loadmat(fetch(folder, f"{name}.mat"))["X"]


def _ship(folder: Path) -> sparse.csr_array:
    return abs(sparse.csr_array(loadmat(fetch(folder, "lp_ship12l.mat"))["Problem"]["A"][0, 0]))


def _breast_mnist(folder: Path) -> np.ndarray:
    with np.load(fetch(folder, "breastmnist_224.npz")) as parts:
        return np.concatenate([parts[f"{part}_images"] for part in ("train", "val", "test")])


def _micro_pnw(folder: Path) -> np.ndarray:
    """The paper scales each feature to [0, 1]; we take a feature to be a sample's cell."""
    X = np.load(fetch(folder, "microPNW.npy")).astype(float)
    if X.ndim != 4:
        raise ValueError(f"microPNW.npy must hold a 4-way array; got shape {X.shape}.")
    span = np.ptp(X, axis=0)
    return (X - X.min(axis=0)) / np.where(span > 0, span, 1)


def _counts(folder: Path, name: str, file: str, *keys: str) -> sparse.csr_array:
    """A matrix from an R file, which is slow to read, and so is kept as `name`.npz."""
    converted = folder / f"{name}.npz"
    if not converted.exists():
        import rdata

        with warnings.catch_warnings(action="ignore"):  # of R classes that it leaves as they are
            matrix = functools.reduce(operator.getitem, keys, rdata.read_rda(fetch(folder, file)))
        X = sparse.csc_array((matrix.x, matrix.i, matrix.p), tuple(matrix.Dim)).tocoo()
        np.savez(converted, coords=X.coords, values=X.data, shape=X.shape)
    with np.load(converted) as parts:
        values, shape = parts["values"].astype(float), tuple(parts["shape"])
        return sparse.csr_array((values, tuple(parts["coords"].astype(np.int32))), shape)


def _newsgroups(folder: Path) -> sparse.csr_array:
    counts = _counts(folder, "newsgroups", "newsgroups.RData", "counts")
    return sparse.csr_array(TfidfTransformer().fit_transform(counts))


def _small(_: Path) -> np.ndarray:
    """Counts in the shape of a small catalogue of mutations."""
    rng = np.random.default_rng(0)
    return rng.poisson(rng.gamma(0.5, 9, (21, 5)) @ rng.gamma(0.5, 3, (5, 96)))


def scene(name: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """A hyperspectral image as pixels by bands, and its published reference spectra."""
    parts = loadmat(fetch(folder, f"{name}.mat"))
    return np.ascontiguousarray(parts["Y"].T, float), parts["GT"]


READERS = {
    "newsgroups tf-idf": _newsgroups,
    "pbmc log1p": lambda folder: _counts(
        folder, "pbmc", "pbmc_facs.RData", "pbmc_facs", "counts"
    ).log1p(),
    "made-up 21 x 96": _small,
    "BASEHOCK": lambda folder: sparse.csr_array(_matrix(folder, "BASEHOCK")),
    "lp_ship12l": _ship,
    "BreastMNIST": _breast_mnist,
    "microPNW": _micro_pnw,
    "ORL": lambda folder: _matrix(folder, "ORL"),
    "COIL20": lambda folder: _matrix(folder, "COIL20"),
    "COIL20 tensor": lambda folder: _matrix(folder, "COIL20").reshape(-1, 32, 32),
    "Indian Pines": lambda folder: load_indian_pines().tensor,
    "Indian Pines corner": lambda folder: load_indian_pines().tensor[:30, :30, ::4],
    "digits": lambda folder: load_digits().data,
    "sparse digits": lambda folder: sparse.csr_array(load_digits().data),
}


def load(name: str, folder: Path):
    """In float64, and C-ordered if dense, which is what suits every method."""
    X = READERS[name](folder)
    return X.astype(float) if sparse.issparse(X) else np.ascontiguousarray(X, float)


def classes(name: str, folder: Path) -> np.ndarray:
    if name == "digits":
        return load_digits().target
    return loadmat(fetch(folder, f"{name}.mat"))["Y"].ravel()


def made_up_dense(shape: tuple[int, ...], dtype=np.float64) -> np.ndarray:
    """Rank 50, with factors that are 40% nonzero, plus noise. For timing only."""
    rng = np.random.default_rng(0)
    first, *others = (rng.random((n, 50)) * (rng.random((n, 50)) < 0.4) for n in shape)
    rest = np.ones((1, 50))
    for factor in others:
        rest = (rest[:, None] * factor).reshape(-1, 50)
    X = (first @ rest.T).astype(dtype, copy=False)
    for row in X:
        row += 0.1 * rng.random(len(row))
    return X.reshape(shape)


def planted_tensor(size: int, rank: int, seed: int) -> sparse.coo_array:
    """Noise-free, from three factors with 5 nonzeros a column."""
    rng = np.random.default_rng(seed)
    factors = np.zeros((3, rank, size))
    for column in factors.reshape(-1, size):
        column[rng.choice(size, 5, replace=False)] = 0.5 + rng.random(5)
    return sparse.coo_array(np.einsum("ri,rj,rk->ijk", *factors, optimize=True))


def made_up_sparse(shape: tuple[int, ...], n_nonzero: int) -> sparse.coo_array:
    """Uniform values in uniformly drawn cells. For timing only."""
    rng = np.random.default_rng(0)
    cells = np.sort(rng.choice(np.prod(shape), n_nonzero, replace=False))
    coords = tuple(index.astype(np.int32) for index in np.unravel_index(cells, shape))
    return sparse.coo_array((rng.random(n_nonzero) + 0.1, coords), shape=shape)
