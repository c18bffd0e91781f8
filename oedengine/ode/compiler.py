"""From LLVM IR to functions that can be called, with the machine code kept on disk."""

import ctypes
import hashlib
import os
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import llvmlite

from oedengine.cache import announce_compiling, read_cached, write_cached
from oedengine.ode.kernel.code import Target

Signature = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
"""Of every function in the kernel. A call through it releases the interpreter's lock."""
# Straight-line code of this many lines takes about two seconds to compile.
_NOTICEABLE = 15_000


@cache
def host() -> Target:
    """This processor, or the one that Numba's settings name. Its widest vector gives the lanes."""
    # Here and below, so that a model without equations does not wait for LLVM to load.
    from llvmlite import binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if processor == "generic" else None)
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return Target(llvm.get_process_triple(), processor, features, 8 if "+avx512f" in features.split(",") else 4)


class Library:
    """Compiled functions. Their addresses hold as long as this object lives."""

    def __init__(self, source: str, target: Target, optimise: bool) -> None:
        from llvmlite import binding as llvm

        machine = llvm.Target.from_triple(target.triple).create_target_machine(
            cpu=target.processor, features=target.features, opt=2, reloc="default", codemodel="jitdefault", jit=True
        )
        key = hashlib.sha256(f"{llvmlite.__version__} {target} {optimise} {source}".encode()).hexdigest()
        name = f"ode-{key[:40]}"
        if (code := read_cached(name)) is None:
            if optimise or source.count("\n") > _NOTICEABLE:
                announce_compiling()
            code = _compile(source, target, machine, optimise)
            write_cached(name, code)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: Callable[[str], int] = cache(self._engine.get_function_address)


def _compile(source: str, target: Target, machine: Any, optimise: bool) -> bytes:
    from llvmlite import binding as llvm

    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    if optimise:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        # Loops over a model's few states are too short to gain from these, and compile four times as slowly.
        options.loop_unrolling = options.loop_interleaving = options.loop_vectorization = False
        builder = llvm.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


@lru_cache(maxsize=64)
def load(source: str, target: Target, optimise: bool = False) -> Library:
    """Straight-line code needs no `optimise`: its graph has already shared what it can."""
    return Library(source, target, optimise)
