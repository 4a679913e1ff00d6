"""Names for the array types that the layers pass to each other."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# An `Array`, or a `Sharded` one, which only `skggbpl._parallel.shards` can look into.
Rows: TypeAlias = Any

# One (size of the mode, rank) matrix a mode, samples first.
Factors: TypeAlias = Sequence[Rows]
