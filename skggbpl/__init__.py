"""Nonnegative matrix and tensor factorisation under an exact limit on nonzeros."""

from skggbpl import _public
from skggbpl._estimators.diagnosis import DegenerateFitWarning
from skggbpl._estimators.ncp import SparseNCP
from skggbpl._estimators.nmf import SparseNMF
from skggbpl._minimize import minimize_blocks
from skggbpl._plot.components import ComponentsDisplay
from skggbpl._plot.convergence import ConvergenceDisplay
from skggbpl._plot.heldout import HeldOutDisplay
from skggbpl._plot.path import SparsityPathDisplay
from skggbpl._plot.rank import RankPathDisplay
from skggbpl._precompile import precompile
from skggbpl._search import HeldOutSearch
from skggbpl._solver.metrics import CustomMetric, DiagonalMetric, MatrixMetric, ScalarMetric
from skggbpl._solver.terms import Box, L0Budget, L0Penalty, L1Penalty, NonNegative

__version__ = "0.1.0"

__all__ = [
    "Box",
    "ComponentsDisplay",
    "ConvergenceDisplay",
    "CustomMetric",
    "DegenerateFitWarning",
    "DiagonalMetric",
    "HeldOutDisplay",
    "HeldOutSearch",
    "L0Budget",
    "L0Penalty",
    "L1Penalty",
    "MatrixMetric",
    "NonNegative",
    "RankPathDisplay",
    "ScalarMetric",
    "SparseNCP",
    "SparseNMF",
    "SparsityPathDisplay",
    "minimize_blocks",
    "precompile",
]

_public.adopt(__name__, __all__)
