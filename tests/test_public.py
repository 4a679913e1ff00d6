"""The public names."""

import inspect
import pickle

import pytest

import skggbpl


@pytest.mark.parametrize("name", skggbpl.__all__)
def test_a_public_name_has_its_source_and_is_pickled_by_its_public_path(name):
    member = getattr(skggbpl, name)
    source = inspect.getsource(member)
    assert (f"def {name}(" if inspect.isfunction(member) else f"class {name}") in source
    assert inspect.getdoc(member).splitlines()[0] in source
    assert pickle.dumps(member, protocol=0).startswith(f"cskggbpl\n{name}\n".encode())
