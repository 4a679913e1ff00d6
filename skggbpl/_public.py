"""Gives the public classes the package's own name, without hiding their source."""

import inspect
import linecache
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any


def adopt(name: str, public: Sequence[str]) -> None:
    """Stored models then name the public path, and private modules stay free to move.

    `inspect` seeks a class in the file of the module that it names. So the package's cached source
    is followed by that of each class's own module.
    """
    package = sys.modules[name]
    members: list[Any] = [getattr(package, each) for each in public]
    with suppress(OSError):  # a frozen program has no source
        lines, file = [*inspect.getsourcelines(package)[0]], inspect.getfile(package)
        for each in [member for member in members if not inspect.isfunction(member)]:
            first = len(lines) + vars(each).get("__firstlineno__", 1)
            lines += inspect.getsourcelines(sys.modules[each.__module__])[0]
            each.__module__, each.__firstlineno__ = name, first  # for Python 3.13
        linecache.cache[file] = 0, None, lines, file  # with no time, so that it is never stale
    for each in members:
        if each.__module__ != name:  # setting it again would clear that line number
            each.__module__ = name
