"""What is minimised: a family's sum over X, and the problem that it sets each row of a factor."""

from typing import Any

from skggbpl._data.base import Data
from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.losses.cellwise import Cellwise
from skggbpl._factorisation.losses.frobenius import Frobenius
from skggbpl._kernels.families import Family


def loss_on(data: Data[Any], family: Family) -> Loss:
    return Frobenius(data, family) if family.is_quadratic else Cellwise(data, family)
