"""Counts the vector arithmetic in the hot routines, on the CPU that numba targets.

Code from the cache cannot be read, so: NUMBA_CACHE_DIR=$(mktemp -d) python -m tests.vectorised
"""

import re

from skggbpl._kernels import steps, supports, tableau

from .helpers import estimator_for, noisy

X86 = r"\bv?(fn?m(add|sub)\d+|mul|add|sub)p[sd]\b"
NEON = r"\bf(mul|ml[as]|add|sub)\b.*\.(2d|4s)"


def fit():
    X = noisy((300, 40))
    return estimator_for(X, 9, sparsity=0.4, max_iter=3, tol=0).fit(X)


def main():
    print("objective", fit().objective_)
    for routine in (steps.sweep_dense, supports.appraise, tableau.pivot, tableau.settle):
        # Leave out add_rows, which is written with vectors.
        text = re.sub(
            r"(?ms)^_?skggbpl_add_rows\w*:.*?(\.size|\.cfi_endproc|\Z)",
            "",
            next(iter(routine.inspect_asm().values())),
        )
        print(routine.__name__, len(re.findall(f"{X86}|{NEON}", text)))


if __name__ == "__main__":
    main()
