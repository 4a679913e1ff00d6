"""Keeps compiled kernels on disk. No state of that disk can fail a fit.

Numba's own cache ignores a folder that is read-only, raises on one that is full or damaged, and
numbers its files in an index for which processes race. Here a file is named after all that went
into its code, appears whole or not at all, and begins with its checksum.
"""

import hashlib
import uuid
from collections.abc import Sequence
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any


def _sources(folder: Any) -> bytes:
    """The source of all the kernels, since each holds the code of the routines that it calls."""
    entries = sorted(folder.iterdir(), key=str) if folder.is_dir() else []
    files = [each.read_bytes() for each in entries if each.name.endswith((".py", ".pyc"))]
    return b"".join([*files, *(_sources(each) for each in entries if each.name != "__pycache__")])


# Read now, since the files may be upgraded under a process that is running.
_SOURCES = _sources(resources.files("skggbpl._kernels"))


def paths(folders: Sequence[Path], name: str, key: object) -> list[Path]:
    """Where a kernel may be. A frozen program cannot tell its builds apart, and gets no place."""
    digest = hashlib.sha256(_SOURCES + repr(key).encode()).hexdigest()
    return [folder / f"{name}-{digest[:20]}.nbc" for folder in folders if _SOURCES]


def read(places: Sequence[Path]) -> bytes | None:
    """The payload of the first file that is sound."""
    for path in places:
        with suppress(OSError):
            checksum, _, payload = path.read_bytes().partition(b"\n")
            if checksum == _checksum(path, payload):
                return payload
    return None


def write(places: Sequence[Path], payload: bytes) -> None:
    """Write to the first place that allows it."""
    for path in places:
        with suppress(OSError):
            return _write_whole(path, _checksum(path, payload) + b"\n" + payload)
    return None


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).hexdigest().encode()


def _write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
