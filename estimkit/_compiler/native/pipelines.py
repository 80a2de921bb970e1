"""Compiling with Numba, without the work that stages do not need.

Numba optimises each function that another calls, makes machine code for it, and then does both
again in every caller. Only stages are ever run, so a kernel stays as it was lowered, and a stage
is optimised once. That takes less than half the time.
"""

from typing import Any

import llvmlite.binding as llvm

from estimkit._compiler.native.internals import Compiler, JITCodeLibrary


class _StageLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Numba's first round is for reference counts, of which there are none."""
        made = self._codegen._module_pass_manager()
        manager, *builder = made if isinstance(made, tuple) else (made,)
        manager.run(self._final_module, *builder)


class _KernelLibrary(_StageLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Numba writes to the variables that hold environments, so those alone are made."""
        whole: Any = vars(self)["_final_module"]
        names = (each.name for each in whole.global_variables if "NumbaEnv" in each.name)
        self._final_module = llvm.parse_assembly(
            "\n".join(f'@"{name}" = common global i8* null' for name in names)
        )
        self._final_module.triple, self._final_module.name = whole.triple, whole.name
        super()._finalize_final_module()
        self._variables, self._final_module = self._final_module, whole


class StagePipeline(Compiler):
    library_class = _StageLibrary

    def compile_extra(self, function: Any) -> Any:
        library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        return super().compile_extra(function)


class KernelPipeline(StagePipeline):
    library_class = _KernelLibrary
