"""How much numba and LLVM do with helpers and with kernels.

numba optimises every function and makes machine code of it, and then does both again within each
caller. A helper is always inlined, so here the kernel's own pass is the only one. That pass does
not unroll: most loops are short or are unrolled in the source, and their copies and remainders
would cost time, both to compile and to run. numba's own passes for closures and for expressions on
whole arrays are left out, as code that cannot allocate has neither.
"""

# ruff: noqa: SLF001

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler

from .overrides import override

_NEEDLESS_PASSES = ("inline_closure_likes", "nopython_rewrites")


class _Library(codegen.JITCodeLibrary):
    @override
    def _optimize_functions(self, module: Any) -> None:
        """numba would also set its passes up for each function that is only declared."""
        module.data_layout = self.codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                manager, builder = self.codegen._function_pass_manager()
                manager.run(function, builder)


class _Compiler(compiler.Compiler):
    @override
    def define_pipelines(self) -> list[Any]:
        pipelines = super().define_pipelines()
        for one in pipelines:
            one.passes = [pair for pair in one.passes if pair[0].name() not in _NEEDLESS_PASSES]
            one.finalize()
        return pipelines


class _UnfinishedLibrary(_Library):
    @override
    def _optimize_final_module(self) -> None:
        pass

    @override
    def _finalize_final_module(self) -> None:
        self._finalized = True


class HelperCompiler(_Compiler):
    @override
    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx
        self.state.library = _UnfinishedLibrary(context.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        # Callers find a function by its entry point, which need only be a built-in of its own.
        result = super().compile_extra(function)._replace(entry_point=object().__sizeof__)
        context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


class _KernelLibrary(_Library):
    @override
    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization = True
        options.slp_vectorization = False
        options.loop_unrolling = options.loop_interleaving = False
        builder = llvm.create_pass_builder(self.codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class KernelCompiler(_Compiler):
    @override
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
