"""No state of the kernels' cache can fail a call."""

import errno
import zipfile
from pathlib import Path

import numba
import numpy as np
import pytest

from skggbpl._kernels import cache, selection
from skggbpl._kernels.jit import kernel
from tests.helpers import run_python


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    for home in ("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(home, str(tmp_path / "home"))
    return tmp_path


def is_loaded(dtype=float):
    """Call a kernel as a new process would, and check its result."""
    fresh, by_row = kernel(selection.count_nonzeros.py_func), np.zeros(2, int)
    fresh(np.tri(2, 3, dtype=dtype), by_row, np.zeros(3, int))
    assert by_row.tolist() == [1, 2]
    return bool(fresh.stats.cache_hits)


def files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def refuse_writes(monkeypatch, code):
    def write_half(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        raise OSError(code, "no more")

    monkeypatch.setattr(Path, "write_bytes", write_half)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:999] + bytes(999) + b[1998:]],
    ids=["empty", "truncated", "overwritten"],
)
def test_a_damaged_file_is_replaced(folder, damage):
    assert not is_loaded()
    (file,) = files(folder)
    file.write_bytes(damage(file.read_bytes()))
    assert not is_loaded()
    assert is_loaded()


def test_a_full_disk_keeps_nothing(folder, monkeypatch):
    refuse_writes(monkeypatch, errno.ENOSPC)
    assert not is_loaded()
    assert not files(folder)


def test_a_read_only_cache_is_read(folder, monkeypatch):
    is_loaded()
    refuse_writes(monkeypatch, errno.EROFS)
    assert is_loaded()
    assert not is_loaded(np.float32)


def test_the_users_folder_stands_in_for_one_that_cannot_be_made(folder):
    (folder / "cache").touch()  # this stops root too, which permissions do not
    assert not is_loaded()
    assert is_loaded()


def test_one_types_code_never_serves_another(folder):
    is_loaded(np.float64), is_loaded(np.float32)
    first, second = files(folder)
    first.write_bytes(second.read_bytes())
    assert sorted([is_loaded(np.float64), is_loaded(np.float32)]) == [False, True]


def test_a_change_to_any_kernels_source_compiles_anew(folder, monkeypatch):
    is_loaded()
    monkeypatch.setattr(cache, "_SOURCES", b"edited")
    assert not is_loaded()


def test_other_settings_of_numba_compile_anew(folder, monkeypatch):
    is_loaded()
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 77)  # as in joblib's workers
    assert is_loaded()
    monkeypatch.setattr(numba.config, "LOOP_VECTORIZE", 0)
    assert not is_loaded()


def test_the_sources_in_a_zip_file_count(tmp_path):
    for release in "12":
        with zipfile.ZipFile(tmp_path / release, "w") as archive:
            archive.writestr("kernels/families/base.py", release)
    first, second = (cache._sources(zipfile.Path(tmp_path / each, "kernels/")) for each in "12")
    assert first != second


def test_with_no_sources_nothing_is_kept(folder, monkeypatch):
    monkeypatch.setattr(cache, "_SOURCES", b"")
    assert not is_loaded()
    assert not files(folder)


@pytest.mark.slow
def test_another_process_loads_what_this_one_compiled(folder, monkeypatch):
    is_loaded()
    monkeypatch.setenv("NUMBA_CACHE_DIR", numba.config.CACHE_DIR)
    code = "from tests.kernels.test_cache import is_loaded; print(is_loaded())"
    assert run_python(code).strip() == "True"
