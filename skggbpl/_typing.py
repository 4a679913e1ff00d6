"""Names for the array types that the layers pass to each other."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

from skggbpl._parallel.shards import Sharded

Array: TypeAlias = NDArray[Any]

# A matrix with a row for each index of a mode. That of the samples may be on other machines.
Factor: TypeAlias = Array | Sharded[Array]

# One (size of the mode, rank) matrix a mode, samples first.
Factors: TypeAlias = Sequence[Factor]
