"""Sees where the values of X mean something else than a fit takes them to."""

import math
from collections.abc import Iterator

import numpy as np

from skggbpl._data.base import Data, LocalData, in_float64
from skggbpl._data.weighing import Weighted
from skggbpl._factorisation.model import Fit
from skggbpl._factorisation.noise.dispersion import holds_counts
from skggbpl._factorisation.noise.screen import FAR
from skggbpl._factorisation.problem import NEGLIGIBLE
from skggbpl._factorisation.reader import Reader
from skggbpl._parallel.shards import gather, total
from skggbpl._typing import Array, Factor

# A share of the sum of X, of its cells or of the loss is slight below this.
_SLIGHT = 0.05


def of_values(X: Weighted, fit: Fit, reader: Reader) -> str | None:
    """The one finding that explains any other fault of the fit, with its remedy."""
    data = fit.problem.data
    takes_negatives = fit.problem.loss.family.is_quadratic and reader.allow_negative
    if takes_negatives and (finding := _missing_code(fit) or _centred(data)):
        return finding
    return _absent_counts(data) if lacks_zeros(X, data, reader) else None


def lacks_zeros(X: Weighted, data: Data[Factor], reader: Reader) -> bool:
    """Whether X has no zeros, though the user has said nothing of leaving them out."""
    return data.n_nonzero == data.n_observed and not (reader.zeros_are_missing or X.is_by_cell)


def scaled_counts(data: Data[Factor]) -> Iterator[str]:
    if not holds_counts(data):
        yield (
            "A dispersion takes X to be counts, whose scale is the level of their noise; but X "
            "holds fractions, or multiples of one number. Pass the counts as they were before "
            "scaling, or set dispersion=0."
        )


def _missing_code(fit: Fit) -> str | None:
    """The lowest value is no noise if the model misses it by far more than the other cells."""
    data, model = fit.problem.data, fit.model
    parts = np.array(gather(_lowest_cells, data.shards, model.factors[0], model.features))
    count, cost = parts[parts[:, 0] == (lowest := parts[:, 0].min()), 1:].sum(axis=0)
    others = max(model.loss - cost, NEGLIGIBLE * fit.problem.loss.null_value) / data.n_observed
    if lowest >= 0 or cost < max(_SLIGHT * model.loss, count * FAR**2 * others):
        return None
    return (
        f"X holds {lowest:g} in {count:.0f} of its cells, which is far below its noise, and pulls "
        "the fit towards 0. If it marks a missing value, put NaN in its place."
    )


def _centred(data: Data[Factor]) -> str | None:
    """Noise around a baseline of 0 is not, since the signal adds to its sum."""
    net = data.overlap(ones := data.all_ones())
    # The sum of the magnitudes is at most this, which is at hand.
    if net > _SLIGHT * math.sqrt(data.squared_norm * data.model_squared_norm(ones)):
        return None
    if net >= _SLIGHT * total(_sum_of_magnitudes, data.shards):
        return None
    return (
        "The values of X add up to about 0, as those of centred data do. Nonnegative factors "
        "cannot fit its negative half. Fit X as it was before centring, or shift it by "
        "X - X.min(axis=0)."
    )


def _absent_counts(data: Data[Factor]) -> str | None:
    """Unlike ratings, counts thin out from 1 upwards. Chao's bound gives the zeros to expect."""
    if (n_missing := math.prod(data.shape) - data.n_observed) < _SLIGHT * data.n_observed:
        return None
    largest = max(gather(lambda shard: shard.largest(), data.shards))
    ones, twos, tops = (total(_count_of, data.shards, value) for value in (1, 2, largest))
    n_zeros = ones**2 / (2 * twos or 1) if largest > 1 else 0
    thins_out = ones > twos and (largest == 1 or tops < _SLIGHT * data.n_observed)
    if not thins_out or n_missing < n_zeros / 2 or not holds_counts(data):
        return None
    return (
        "X holds counts with many NaN and no zeros, as a pivoted table does; but NaN means "
        "unknown. If those counts are 0, pass X.fillna(0), or np.nan_to_num(X)."
    )


def _lowest_cells(data: LocalData, codes: Array, features: list[Array]) -> tuple[float, int, float]:
    """The lowest value, the count of its cells, and their loss."""
    cells = data.listed_cells
    cells = cells.only(cells.values == (lowest := cells.values.min(initial=0)))
    squares = np.square(cells.model(in_float64([codes, *features])) - lowest)
    return lowest, cells.count, cells.weighed(squares).sum() / 2


def _count_of(data: LocalData, value: float) -> int:
    return int(np.count_nonzero(data.listed_cells.values == value))


def _sum_of_magnitudes(data: LocalData) -> float:
    return float(data.listed_cells.weighed(np.abs(data.listed_cells.values)).sum())
