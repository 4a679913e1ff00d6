"""Numba's compiler, less the work that kernels have no use for.

Numba optimises each routine and makes machine code of it, and does both again in every caller. Here
that is done once, for the whole kernel.
"""

import graphlib
from typing import Any

from numba.core import codegen, compiler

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


class KernelCompiler(compiler.Compiler):
    _code: Any = _KernelCode

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self._code(state.targetctx.codegen(), state.func_id.func_name)
        state.library.enable_object_caching()
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _NEEDLESS]
        pipeline.finalize()
        return [pipeline]


class RoutineCompiler(KernelCompiler):
    _code = _RoutineCode

    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        key = [].clear  # numba knows a function by its entry point, which must be a built-in one
        self.state.targetctx.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)
