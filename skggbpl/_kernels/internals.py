"""All use of numba's private names. If anything here raises, `jit` does without it.

Numba optimises each routine and makes machine code of it, and does both again in every caller. Here
that is done once, for the whole kernel, and the result goes to the `cache`.
"""

import graphlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, codegen, compiler, config, serialize
from numba.core.cgutils import alloca_once_value as alloca_once_value
from numba.core.cgutils import for_range as for_range
from numba.core.cgutils import for_range_slice as for_range_slice
from numba.core.cgutils import get_or_insert_function as get_or_insert_function
from numba.core.cgutils import voidptr_t as voidptr_t
from numba.misc.appdirs import AppDirs

from skggbpl._kernels import cache

_jit: Any = numba.njit
_config: dict[str, Any] = vars(config)
_nopython_pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline
_reduce, _rebuild = compiler.CompileResult._reduce, compiler.CompileResult._rebuild

# Kernels have no closures, contexts, exceptions, literals or array expressions.
_NEEDLESS = {
    "with_lifting",
    "inline_closure_likes",
    "rewrite_semantic_constants",
    "dead_branch_prune",
    "Rewrite dynamic raises",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "inline_overloads",
    "nopython_rewrites",
}


class _RoutineCode(codegen.JITCodeLibrary):
    """It stays as it was lowered, and only remembers what it calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True


class _KernelCode(codegen.JITCodeLibrary):
    _optimize_functions = _RoutineCode._optimize_functions

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):  # it unpacks arguments: long, and run once
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def finalize(self) -> None:
        # The linker drops what is not yet called, so each routine must come after its callers.
        calls = {}
        for library in (pending := [*self._linking_libraries]):
            if library not in calls:
                calls[library] = library._linking_libraries
                pending += calls[library]
        self._linking_libraries = [*graphlib.TopologicalSorter(calls).static_order()][::-1]
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"  # so that it loses the arguments that it never reads
        super()._optimize_final_module()


class _KernelCompiler(compiler.Compiler):
    _code: Any = _KernelCode

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self._code(state.targetctx.codegen(), state.func_id.func_name)
        state.library.enable_object_caching()
        pipeline = _nopython_pipeline(state)
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _NEEDLESS]
        pipeline.finalize()
        return [pipeline]


class _RoutineCompiler(_KernelCompiler):
    _code = _RoutineCode

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        key = [].clear  # numba knows a function by its entry point, which must be a built-in one
        self.state.targetctx.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


class _KernelCache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Only compiling needs `target_context.refresh()`, which would double a first fit's time.
        payload = cache.read(self._paths(sig, cpu_of(target_context)))
        return payload and _rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, cres: Any) -> None:
        cache.write(self._paths(sig, cpu_of(cres.target_context)), serialize.dumps(_reduce(cres)))

    def _paths(self, signature: Any, cpu: Any) -> list[Path]:
        """The kernel's files, in the places that numba documents, and in its order."""
        own = Path(__file__).with_name("__pycache__")
        first = Path(_config["CACHE_DIR"], "skggbpl") if _config["CACHE_DIR"] else own
        second = Path(AppDirs("numba", appauthor=False).user_cache_dir, "skggbpl")
        tools = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
        return cache.paths([first, second], self._name, (tools, _settings(), cpu, signature))


def _settings() -> list[tuple[str, Any]]:
    """Numba's settings, such as NUMBA_OPT, but for those that cannot change a kernel's code."""
    return [
        (name, value)
        for name, value in sorted(_config.items())
        if name.isupper() and not any(word in name for word in ("CACHE", "CUDA", "THREAD", "YAML"))
    ]


def cpu_of(context: Any) -> tuple[str, str, str]:
    """The triple, the name and the features of the CPU that is compiled for."""
    return context.codegen().magic_tuple()


_LEAN = {"_nrt": False, "no_cfunc_wrapper": True}
ROUTINE = {**_LEAN, "no_cpython_wrapper": True, "pipeline_class": _RoutineCompiler}


def cached_kernel(function: Callable[..., Any], options: Any) -> Any:
    compiled = _jit(nogil=True, pipeline_class=_KernelCompiler, **_LEAN, **options)(function)
    if not _config["DISABLE_JIT"]:
        del compiled._cache  # which raises if numba now keeps it elsewhere
        compiled._cache = _KernelCache(function)
    return compiled


def check(options: Any) -> None:
    """Raise, unless a kernel that calls a routine compiles, and then loads, and is right."""
    doubled = _jit(**options, **ROUTINE)(lambda x: x + x)

    def probe(values: Any) -> None:
        values[0] = doubled(values[0])

    for _ in range(2):
        cached_kernel(probe, options)(values := np.ones(1))
        if values[0] != 2:
            raise ArithmeticError("A kernel gave a wrong result.")
