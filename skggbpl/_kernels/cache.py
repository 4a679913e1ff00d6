"""Keeps compiled kernels on disk. No state of that disk can fail a fit.

Numba's own cache ignores a folder that is read-only, raises on one that is full or damaged, and
numbers its files in an index for which processes race. Here a file is named after all that went
into its code, appears whole or not at all, and begins with its checksum.
"""

import functools
import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, config, serialize
from numba.misc.appdirs import AppDirs

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Only compiling needs `target_context.refresh()`, which would double a first fit's time.
        for path in self._paths(sig, target_context.codegen()):
            with suppress(Exception):  # whatever is wrong with the file, compiling mends it
                content = path.read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if checksum == _checksum(path, payload):
                    return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        payload = serialize.dumps(cres._reduce())
        for path in self._paths(sig, cres.codegen):
            with suppress(OSError):
                _write_whole(path, _checksum(path, payload) + payload)
                return

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        tools = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
        key = _sources(), tools, codegen.magic_tuple(), signature
        name = f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}.nbc"
        return [folder / name for folder in _folders()]


def _folders() -> list[Path]:
    """The places that numba documents, in its order."""
    chosen = getattr(config, "CACHE_DIR", "")
    first = Path(chosen, "skggbpl") if chosen else Path(__file__).with_name("__pycache__")
    return [first, Path(AppDirs("numba", appauthor=False).user_cache_dir, "skggbpl")]


@functools.cache
def _sources() -> bytes:
    """All of them, since a kernel holds the code of the routines that it calls."""
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
