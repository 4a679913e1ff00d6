"""The losses, each as a few formulas of one cell."""

from skggbpl._kernels.families.base import Family
from skggbpl._kernels.families.beta import Beta, ItakuraSaito
from skggbpl._kernels.families.gaussian import Gaussian
from skggbpl._kernels.families.negative_binomial import NegativeBinomial
from skggbpl._kernels.families.poisson import Poisson

NAMED = {family.name: family for family in (Gaussian(2.0), Poisson(1.0), ItakuraSaito(0.0))}


def family_of(beta: float, dispersion: float = 0.0) -> Family:
    if dispersion:
        return NegativeBinomial(1.0, float(dispersion))
    return next((family for family in NAMED.values() if family.beta == beta), Beta(beta))
