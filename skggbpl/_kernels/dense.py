"""The product of a dense array with a factor that is mostly zeros."""

from skggbpl._kernels.jit import kernel, unsigned
from skggbpl._kernels.vectors import add_rows, pointer, short_loops
from skggbpl._typing import Array


@kernel
def split_columns(starts: Array, rows: Array, height: int, bounds: Array) -> None:
    """Turn a factor's columns, as `nonzeros.by_column` lists them, into what `contract` takes."""
    short_loops()
    for j in range(len(starts) - 1):
        p = starts[j]
        for t in range(len(bounds)):
            bounds[t, j] = p
            while p < starts[j + 1] - 1 and rows[p] < (t + 1) * height:
                rows[p] -= t * height
                p += 1


@kernel
def contract(
    X: Array,
    first: int,
    end: int,
    bounds: Array,
    rows: Array,
    values: Array,
    tile: Array,
    sums: Array,
    out: Array,
) -> None:
    """out[:, i] = X[l, :, r] @ factor, for the i = l * X.shape[2] + r from `first` to `end`.

    X is copied a `tile` at a time, which stays in the first-level cache while each column
    of the factor picks its rows from it. `sums` is as wide, with a row a column. Column j
    has `values[bounds[t, j]:bounds[t + 1, j]]` in tile t, at those `rows` of it.
    """
    (height, width), middle, right = tile.shape, X.shape[1], X.shape[2]
    flat, rank = pointer(X), len(out)
    for i in range(first, end, width):
        size = min(width, end - i)
        for j in range(rank):
            for c in range(width):
                sums[j, c] = 0
        for m in range(0, middle, height):
            depth, c = min(height, middle - m), 0
            while c < size:
                left, r = divmod(i + c, right)
                run, origin = min(size - c, right - r), (left * middle + m) * right + r
                if run == 1:
                    for d in range(depth):
                        tile[d, unsigned(c)] = flat[origin + d * right]
                else:
                    for d in range(depth):
                        for k in range(run):
                            tile[d, unsigned(c + k)] = flat[origin + d * right + k]
                c += run
            for j in range(rank):
                a, b = bounds[m // height, j], bounds[m // height + 1, j]
                if b > a:
                    add_rows(sums[j, :size], tile, pointer(rows[a:]), pointer(values[a:]), b - a)
        for j in range(rank):
            for c in range(size):
                out[j, unsigned(i + c)] = sums[j, c]
