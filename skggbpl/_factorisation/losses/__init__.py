"""What is minimised: its value, and the problem that it sets each row of a factor."""

from skggbpl._factorisation.losses.base import Loss
from skggbpl._factorisation.losses.frobenius import Frobenius
from skggbpl._factorisation.losses.kullback_leibler import KullbackLeibler

LOSSES: dict[str, type[Loss]] = {loss.name: loss for loss in (Frobenius, KullbackLeibler)}
