"""The numba defaults, in one place."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from dist_escape.numerics.compile_cache import CompileCache


class _SelfContainedLibrary(JITCodeLibrary):
    """Machine code that calls only its own copies of other kernels.

    Numba optimizes a kernel again inside each caller, which may reorder its sums. The copies share a name, so the
    first to be loaded would serve all, and a process that compiles would round otherwise than one with a cache.
    """

    def _finalize_final_module(self) -> None:
        # First the form that callers link in, where copies of one name still merge.
        self._finalized = True
        self._get_module_for_linking()
        self._finalized = False
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        super()._finalize_final_module()


class _KernelCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _SelfContainedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile `function` on first use: serial, without the GIL, and cached on disk where possible.

    Dask supplies the parallelism. Use as `@kernel` or `@kernel(fastmath=True)`.
    """
    if function is None:
        return lambda function: kernel(function, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    compiled: Any = numba.njit(pipeline_class=_KernelCompiler, **options)(function)
    compiled._cache = CompileCache(f"{function.__module__}.{function.__qualname__}")
    return compiled
