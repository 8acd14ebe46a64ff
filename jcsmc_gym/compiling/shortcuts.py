"""Numba's private interfaces, which make kernels faster and halve the time to compile them, and a check of them."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

# With no runtime (`_nrt`), a kernel cannot allocate, and so counts no references.
PRIVATE_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
_dispatchers: list[Any] = []  # Numba holds them only weakly


def register_kernel(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Let compiled code call the function. `register_jitable` would compile it again for each kind of caller."""
    import numba
    from numba.core.typing.templates import infer_global

    own: dict[str, Any] = {"no_cpython_wrapper": True} | (
        {} if options.get("_nrt") else {"pipeline_class": _pipeline(kernel=True)}
    )
    _dispatchers.append(numba.njit(**PRIVATE_OPTIONS | own | options)(function))
    infer_global(function, numba.typeof(_dispatchers[-1]))


def entry_options() -> dict[str, Any]:
    return PRIVATE_OPTIONS | {"pipeline_class": _pipeline(kernel=False)}


@cache
def shortcuts_work() -> bool:
    """Whether an entry and its kernel compile with them, and `compile` returns a function that can be called."""
    import numba

    def doubled(value: Any) -> Any:
        return 2 * value

    def first_doubled(values: Any) -> Any:
        return doubled(values[0])

    values = np.array([1.5])
    try:
        register_kernel(doubled, {"forceinline": True})
        dispatcher = numba.njit(**entry_options())(first_doubled)
        return bool(dispatcher.compile((numba.typeof(values),))(values) == dispatcher(values) == first_doubled(values))
    except Exception:  # a private interface may change in any way
        return False


@cache
def _pipeline(kernel: bool) -> type:
    """Numba optimises each kernel twice, makes machine code of it, and then does all that again in every caller.

    Here a kernel is only tidied. Its entry is optimised once, with all its kernels, and alone becomes machine code.
    """
    import llvmlite.binding as llvm
    from numba import config
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class Library(JITCodeLibrary):
        _final_module: Any

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout
            for function in module.functions:
                if kernel and not function.is_declaration:
                    manager, builder = self._codegen._function_pass_manager(opt=1)
                    manager.run(function, builder)

        def _optimize_final_module(self) -> None:
            if not kernel:
                long_loops = config.LOOP_VECTORIZE  # type: ignore[attr-defined]  # `compile_entry` has set it
                options = llvm.create_pipeline_tuning_options(speed_level=2)
                options.loop_vectorization = options.loop_unrolling = long_loops
                options.slp_vectorization = False  # as in Numba
                builder = llvm.create_pass_builder(self._codegen._tm, options)
                builder.getModulePassManager().run(self._final_module, builder)

        def _finalize_final_module(self) -> None:
            whole = self._final_module
            if kernel:  # Numba needs the addresses of these variables, and nothing else
                variables = [str(each) for each in whole.global_variables if "NumbaEnv" in each.name]
                empty = str(self._codegen._create_empty_module(self.name))
                self._final_module = llvm.parse_assembly("\n".join([empty, *variables]))
            super()._finalize_final_module()
            self._final_module = whole

    class Pipeline(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = Library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return Pipeline
