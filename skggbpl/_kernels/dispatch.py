"""Lets a kernel call its family's own code. Each class of family is compiled on its own."""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from skggbpl._kernels.jit import ROUTINE


def _compiled_as(plain: Callable[..., Any], pick: Callable[..., Any], inline: bool) -> None:
    """In kernels, `plain` is the function that `pick` returns for numba's types."""
    options: Any = {**ROUTINE, "forceinline": inline}
    overload(plain, options, strict=False)(pick)


def formula(name: str) -> Callable[[Any, float, float], float]:
    """The family's method of this name, inlined so that a loop over cells is vectorised."""

    def plain(family: Any, x: float, m: float) -> float:
        return getattr(family, name)(x, m)

    _compiled_as(plain, lambda family, x, m: getattr(family.instance_class, name), inline=True)
    return plain


def zero_slope(family: Any) -> float:
    return family.zero_slope


def _constant_zero_slope(family: Any) -> Callable[[Any], float]:
    slope = family.instance_class.zero_slope
    return lambda family: slope


_compiled_as(zero_slope, _constant_zero_slope, inline=True)


def by_family(general: Callable[..., Any]) -> Any:
    """A routine on a row, for which a family may `register` a fast path."""
    paths: dict[type, Callable[..., Any]] = {}

    def plain(row: Any, *args: Any) -> Any:
        return paths.get(type(row.family), general)(row, *args)

    _compiled_as(plain, lambda *args: paths.get(args[0][0].instance_class, general), inline=False)
    plain.__dict__["register"] = lambda kind: lambda path: paths.setdefault(kind, path)
    return plain
