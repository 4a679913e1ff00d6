"""Counts the vector arithmetic in the hot routines, on the CPU that numba targets.

Code from the cache cannot be read, so: NUMBA_CACHE_DIR=$(mktemp -d) python -m tests.vectorised
"""

import re

from skggbpl._kernels import rows, steps, supports

from .helpers import estimator_for, noisy

X86 = r"\bv?(fn?m(add|sub)\d+|mul|add|sub)p[sd]\b"
NEON = r"\bf(mul|ml[as]|add|sub)\b.*\.(2d|4s)"


def fit():
    X = noisy((300, 40))
    return estimator_for(X, 9, sparsity=0.4, max_iter=3, tol=0).fit(X)


def main():
    print("objective", fit().objective_)
    estimator_for(X := noisy((30, 8)), beta_loss=1, sparsity=None, max_iter=1, tol=0).fit(X)
    routines = [(steps.sweep_dense, "sweep_dense"), (supports.appraise, "pivot")]
    routines += [(rows.descend, name) for name in ("_moments_after", "dot_rows")]
    for kernel, name in routines:
        text = next(iter(kernel.inspect_asm().values()))
        code = re.search(rf"(?ms)^_?_ZN7skggbpl\w*?\d{name}B\w*:.*?(\.size|\.cfi_endproc|\Z)", text)
        print(name, len(re.findall(f"{X86}|{NEON}", code[0])))


if __name__ == "__main__":
    main()
