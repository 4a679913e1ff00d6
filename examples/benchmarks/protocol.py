"""The paper's experiments: nine methods from shared starts, and skggbpl's default.

From the root of a checkout: python -m examples.benchmarks.protocol --data FOLDER

In full that is 20 runs of 30 or 40 seconds for each method, rank and data set: about
37 hours with the stand-ins. Each run is stored as it ends, so the same command resumes.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from skggbpl._estimators.parameters import check_parameters
from skggbpl._factorisation.initialisation.choice import initialise
from skggbpl._parallel.clock import Deadline, running_clock
from skggbpl._parallel.threads import team

from . import common, datasets
from .baselines import BASELINES, cost, start

MATRIX, TENSOR = ([300, 400, 500], 30.0), ([50, 60, 70], 40.0)
# The ranks and the seconds. The last two stand in for tensors that are hard to get.
EXPERIMENTS = {
    "lp_ship12l": MATRIX,
    "BASEHOCK": MATRIX,
    "BreastMNIST": TENSOR,
    "microPNW": TENSOR,
    "Indian Pines": TENSOR,
    "COIL20 tensor": TENSOR,
}
QUICK = {"sparse digits": ([8], 0.05), "Indian Pines corner": ([4], 0.05)}

SOLVERS = {
    "GGBPL": {"solver": "ggbpl", "metric": "row_sum"},
    "iGGBPL": {"solver": "iggbpl", "metric": "row_sum"},
    "default": {},
}
METHODS = [*BASELINES, *SOLVERS]
# The paper's mean errors, in the order of METHODS.
PUBLISHED = {
    ("BASEHOCK", 300): [0.713, 0.711, 0.788, 0.776, 0.475, 0.709, 0.516, 0.565, 0.436],
    ("BreastMNIST", 50): [0.316, 0.313, 0.301, 0.298, 0.290, 0.315, 0.279, 0.286, 0.253],
    ("microPNW", 50): [0.107, 0.111, 0.104, 0.103, 0.095, 0.107, 0.096, 0.095, 0.086],
}


@dataclass
class Experiment:
    name: str
    X: object
    rank: int
    seconds: float
    iterations: int
    out: Path

    @property
    def slug(self):
        return f"{self.name.replace(' ', '-')}-{self.rank}"

    def history(self, method, seed):
        """Rows of seconds, objective and relative error, from disk if they are there."""
        limits = f"{self.seconds:g}s-{self.iterations}it"
        path = self.out / "runs" / f"{self.slug}-{limits}-{method}-{seed}.npy"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(".part.npy")
            np.save(partial, self._run(method, seed))
            partial.replace(path)
        return np.load(path)

    def _run(self, method, seed):
        """Go on until both the seconds and the iterations are used up."""
        estimator = common.ours(self.X, self.rank, alpha=1, **SOLVERS.get(method, {}))
        settings = check_parameters(estimator, self.X.shape, in_memory=True)
        rng, rows = np.random.default_rng(seed), []
        first = start(self.X.shape, self.rank, rng)
        with team(), settings.reader.loss(self.X) as loss, running_clock() as clock:
            problem = settings.problem(loss)
            if method == "default":  # which includes its own start
                problem, first, *_ = initialise(problem, settings, None, rng, Deadline(clock))
            if method in BASELINES:
                states = BASELINES[method](problem, first, rng)
            else:
                states = settings.solver.states(problem, first, settings.tol, rng)
            for state in states:
                rows.append((clock(), state.objective, problem.relative_error_at(state)))
                if len(rows) >= self._length(method) and clock() >= self.seconds:
                    break
        return np.array(rows)

    def _length(self, method):
        """A method's iterations that cost as much as that many of PALM's."""
        return max(self.iterations // cost(method, self.X.ndim), 1)

    def report(self, n_runs):
        runs = [[self.history(method, seed) for method in METHODS] for seed in range(n_runs)]
        # The last iteration that ended in time, or else the first.
        counts = np.array([[max(np.sum(h[:, 0] <= self.seconds), 1) for h in run] for run in runs])
        in_time = np.array(
            [
                [h[k - 1, 2] for h, k in zip(*pair, strict=True)]
                for pair in zip(runs, counts, strict=True)
            ]
        )
        in_iterations = np.array(
            [[h[self._length(m) - 1, 2] for m, h in zip(METHODS, run, strict=True)] for run in runs]
        )
        header = ["Method", f"Error at {self.seconds:g} s", "Wins", "Iterations by then"]
        header += [f"Error at {self.iterations} iterations", "Wins"]
        columns = [
            METHODS,
            *_summary(in_time),
            counts.mean(axis=0).round().astype(int),
            *_summary(in_iterations),
        ]
        if published := PUBLISHED.get((self.name, self.rank)):
            gaps = in_iterations.mean(axis=0)[:-1] - published
            header += ["The paper", "Difference"]
            columns += [[*(f"{e:.3f}" for e in published), ""], [*(f"{g:+.3f}" for g in gaps), ""]]
        print(f"{self.name}, rank {self.rank}, {n_runs} runs")
        common.write_table(
            self.out / f"protocol-{self.slug}.csv", header, zip(*columns, strict=True)
        )
        self._plot(runs)

    def _plot(self, runs):
        figure = Figure(figsize=(6, 3.8), layout="constrained")
        ax, grid, lowest = figure.subplots(), np.linspace(0, self.seconds, 200), np.inf
        for m, method in enumerate(METHODS):
            curves = [np.interp(grid, run[m][:, 0], run[m][:, 1], left=np.nan) for run in runs]
            ax.semilogy(
                grid, np.mean(curves, axis=0), "--" if method in BASELINES else "-", label=method
            )
            lowest = min(lowest, *(run[m][-1, 1] for run in runs))
        ax.set(title=f"{self.name}, rank {self.rank}", xlabel="Seconds", ylabel="Mean objective")
        ax.set_ylim(0.9 * lowest, 8 * lowest)
        figure.legend(loc="outside right center")
        figure.savefig(self.out / f"protocol-{self.slug}.png", dpi=100)


def _summary(errors):
    """Mean and deviation, and wins: runs with an error below the paper's other methods'."""
    rivals = [
        np.delete(errors[:, :-1], m, axis=1) if m < len(METHODS) - 1 else errors[:, :-1]
        for m in range(len(METHODS))
    ]
    return (
        [f"{column.mean():.4f} ± {column.std():.4f}" for column in errors.T],
        [
            int(np.sum(column < others.min(axis=1)))
            for column, others in zip(errors.T, rivals, strict=True)
        ],
    )


def main(arguments=None):
    parser = common.parser(__doc__)
    parser.add_argument("--data", type=Path, default=Path("benchmark-data"))
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, help="data sets")
    parser.add_argument("--runs", type=int, help="in place of the paper's 20")
    parser.add_argument("--seconds", type=float, help="in place of its 30 or 40")
    parser.add_argument("--ranks", type=int, default=3, help="how many of its three")
    parser.add_argument("--iterations", type=int, default=60, help="also compare after this many")
    options = parser.parse_args(arguments)
    common.write_machine(options.out / "protocol-machine.txt")
    plan = (
        QUICK
        if options.quick
        else {name: EXPERIMENTS[name] for name in options.only or EXPERIMENTS}
    )
    for name, (ranks, seconds) in plan.items():
        try:
            X = datasets.load(name, options.data)
        except FileNotFoundError as error:
            print(f"Not reproduced: {name}. {error}\n")
            continue
        for rank in ranks[: options.ranks]:
            experiment = Experiment(
                name, X, rank, options.seconds or seconds, options.iterations, options.out
            )
            experiment.report(options.runs or (2 if options.quick else 20))


if __name__ == "__main__":
    main()
