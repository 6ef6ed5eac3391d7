"""A quicker way to compile kernels that call kernels. It builds on private parts of numba, so `jit` checks it first.

Left alone, numba optimizes each function and makes machine code of it, and then does both again inside every caller.
Here a kernel that compiled code calls is only translated. It is optimized once, as part of the kernel that Python
calls, whose machine code then depends on no other. So the order of compiling and loading never changes the rounding.
"""

from collections.abc import Callable
from functools import cached_property, partial
from inspect import signature
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler, CompileResult, Flags
from numba.core.registry import CPUDispatcher

from dist_escape.numerics.call_stack import with_deep_stack
from dist_escape.numerics.compile_cache import CompileCache
from dist_escape.numerics.compile_notice import compiling

# These take 6% of a compile, and serve closures, comprehensions and array expressions, which kernels do without.
_UNUSED_PASSES = {"InlineClosureLikes", "NopythonRewrites"}


class _Library(JITCodeLibrary):
    def _optimize_functions(self, ll_module: Any) -> None:
        """Only enough to make it small. The real work is done once, on the whole."""
        ll_module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(ll_module, self._codegen._pass_builder())


class _WholeLibrary(_Library):
    """The code of a kernel that Python calls, with private copies of all that it calls."""

    def add_ir_module(self, ir_module: Any) -> None:
        if ir_module.name == "wrapper":
            # It only unpacks Python's arguments, yet is often longer than the kernel.
            for function in ir_module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(ir_module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr and not function.name.startswith("NRT_"):
                function.linkage = llvm.Linkage.internal
        super()._optimize_final_module()


class _InnerLibrary(_Library):
    """Code that is only ever linked into other code."""

    @property
    def codegen(self) -> "_InnerLibrary":
        return self

    def set_env(self, *_: object) -> None:
        """Numba would store a pointer in the machine code."""

    def get_pointer_to_function(self, _name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Flags(Flags):
    """Numba hashes its flags for each operator that it types. Its own way takes 7% of a compile."""

    _DEFAULTS = Flags().values()

    def values(self) -> dict[str, Any]:
        return self._DEFAULTS | self._values


class _WholeCompiler(Compiler):
    library_type: type[JITCodeLibrary] = _WholeLibrary

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.flags = _Flags(self.state.flags)
        self.state.library = self.library_type(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with compiling():
            return with_deep_stack(partial(super().compile_extra, function))


class _InnerCompiler(_WholeCompiler):
    library_type = _InnerLibrary


class _Kernel(CPUDispatcher):
    @cached_property
    def _inner(self) -> CPUDispatcher:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return CPUDispatcher(self.py_func, targetoptions=options, pipeline_class=_InnerCompiler)

    @property
    def _numba_type_(self) -> Any:
        """What compiled code calls in its place."""
        return numba.types.Dispatcher(self._inner)


def dispatcher(function: Callable[..., Any], options: dict[str, Any]) -> CPUDispatcher:
    compiled: Any = _Kernel(function, targetoptions=options, pipeline_class=_WholeCompiler)
    compiled._cache = CompileCache(function.__module__, function.__qualname__)
    return compiled


# What is overridden or called here and in the cache, with its number of parameters. None is for a property.
_RELIED_ON: dict[Any, dict[str, int | None]] = {
    JITCodeLibrary: {
        "_optimize_functions": 2,
        "_optimize_final_module": 1,
        "_finalize_final_module": 1,
        "_ensure_finalized": 1,
        "add_ir_module": 2,
        "get_pointer_to_function": 2,
        "enable_object_caching": 1,
        "codegen": None,
        "has_dynamic_globals": None,
    },
    JITCPUCodegen: {"_pass_builder": None, "set_env": 3, "magic_tuple": 1},
    Flags: {"values": 1},
    Compiler: {"define_pipelines": 1, "compile_extra": 2},
    CompileResult: {"_reduce": 1, "_rebuild": None},
    CPUDispatcher: {"_numba_type_": None},
    llvm: {"create_new_module_pass_manager": 0},
}


def differences() -> list[str]:
    """The parts of numba that are not as this module needs them."""
    return [
        f"{owner.__name__}.{name}"
        for owner, members in _RELIED_ON.items()
        for name, count in members.items()
        if not hasattr(owner, name) or count not in (None, _parameter_count(getattr(owner, name)))
    ]


def _parameter_count(member: object) -> int | None:
    return len(signature(member).parameters) if callable(member) else None
