"""One pass over the values of X, which checks them and sums them up."""

import numpy as np

from skggbpl._parallel.threads import in_batches
from skggbpl._typing import Array

_IF_SCALED = " If X is scaled, use MinMaxScaler(clip=True), which keeps new samples in range too."


def checked_totals(
    values: Array, if_negative: str | None, weights: Array | None = None
) -> tuple[float, int]:
    """The squared norm and the nonzeros. Where the first is NaN, check again without."""
    flat = values.reshape(-1)

    def of_batch(s: slice) -> tuple[float, int]:
        low, high = flat[s].min(initial=0), flat[s].max(initial=0)
        if np.isinf(low) or np.isinf(high):
            raise ValueError(
                "X contains infinity. Replace it with a finite value, or with NaN "
                "to leave that cell out."
            )
        if low < 0 and if_negative:
            is_small = -low < max(high, 1)
            hint = f" If {low:g} marks a missing value, put NaN in its place instead."
            hint = hint * bool(low % 1 == 0 or not is_small) + _IF_SCALED * bool(is_small)
            raise ValueError(f"Negative values in data: X holds {low:.3g}. {if_negative}{hint}")
        wide = flat[s].astype(float, copy=False)
        squared_norm = np.vdot(wide, wide if weights is None else wide * weights[s])
        return float(squared_norm), int(np.count_nonzero(flat[s] != 0))

    norms, counts = zip(*in_batches(of_batch, len(flat), len(flat)), strict=True)
    return sum(norms), sum(counts)
