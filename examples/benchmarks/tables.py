"""What the tables of `peers` and `waits` share: workloads, ways to race, and the command."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from skggbpl import precompile

from . import common, datasets
from .common import medians, ours, timed

PAPERS = {"alpha": 1, "metric": "row_sum", "init": "uniform"}


@dataclass
class Bench:
    """Quick mode swaps each workload for a tiny one on bundled data."""

    data: Path
    out: Path
    quick: bool

    def pick(self, full, quick):
        return quick if self.quick else full

    def load(self, full, quick):
        name, rank = self.pick(full, quick)
        return datasets.load(name, self.data), rank, f"{name}, rank {rank}"

    def medians(self, trial):
        return medians(trial, self.pick(3, 1))

    def plot(self, name, title, curves):
        figure = Figure(figsize=(5, 3.4), layout="constrained")
        ax = figure.subplots()
        for label, (seconds, errors) in curves.items():
            ax.semilogx(
                seconds, errors, marker=".", markevery=1 if len(errors) < 9 else [-1], label=label
            )
        best = min(min(errors) for _, errors in curves.values())
        ax.set(
            title=title, xlabel="Seconds", ylabel="Relative error", ylim=(0.97 * best, 1.5 * best)
        )
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.legend()
        figure.savefig(self.out / f"{name}.png", dpi=100)


def norm(X):
    return np.linalg.norm(X.data if sparse.issparse(X) else X)


def curve(model):
    return model.history_["time"], model.history_["relative_error"]


def seconds_to_reach(error, X, rank, seed, max_iter, measure="relative_error", **params):
    """Of a whole `fit_transform` that is stopped once it has the error; and a longer fit."""
    probe = ours(X, rank, seed, tol=0, max_iter=max_iter, **params).fit(X)
    reached = np.flatnonzero(probe.history_[measure] <= error)
    for n_iter in reached[:5] + 1:
        model = ours(X, rank, seed, tol=0, max_iter=int(n_iter), **params)
        seconds, _ = timed(model.fit_transform, X)
        if getattr(model, f"{measure}_") <= error:
            return seconds, probe
    return math.inf, probe


def race(work, ours_seconds, their_seconds, peer, qualities=()):
    """Unless both sides do the same work or reach the same error, give each one's quality."""
    mine, theirs = [f", {quality}" for quality in qualities] or ["", ""]
    if math.inf in (seconds := (ours_seconds, their_seconds)):
        mine, theirs = ("not reached" if s == math.inf else f"{s:.3g} s" for s in seconds)
        return [work, mine, f"{peer}: {theirs}", ""]
    ratio = their_seconds / ours_seconds
    return [
        work,
        f"{ours_seconds:.3g} s{mine}",
        f"{peer}: {their_seconds:.3g} s{theirs}",
        f"{ratio:.3g}x faster" if ratio >= 1 else f"{1 / ratio:.3g}x slower",
    ]


def error_of_codes(X, W, H):
    """Relative, and with no dense residual."""
    return np.sqrt(1 + (np.vdot(W.T @ W, H @ H.T) - 2 * np.vdot(W, X @ H.T)) / norm(X) ** 2)


def as_errors(*values):
    return [f"error {value:.4f}" for value in values]


def with_header(*names):
    """For a table that has other columns than the usual ones."""

    def decorate(table):
        table.header = names
        return table

    return decorate


def main(command, tables, description):
    tables, parser = {table.__name__: table for table in tables}, common.parser(description)
    parser.add_argument("--data", type=Path, default=Path("benchmark-data"))
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    options = parser.parse_args()
    bench = Bench(options.data, options.out, options.quick)
    common.quiet()
    common.write_machine(options.out / f"{command}-machine.txt")
    if not options.quick:
        precompile()
    for name in options.only:
        try:
            rows = list(tables[name](bench))
        except FileNotFoundError as error:
            print(f"Skipped {name}: {error}\n")
        else:
            header = getattr(tables[name], "header", common.HEADER)
            common.write_table(options.out / f"{name}.csv", header, rows)
