"""Turns LLVM code into a function to call, through a cache on disk.

To optimise a model's code takes far longer than to run it once, so the machine code is kept in the
user's cache folder, or in COMPARTML_CACHE. A cache that is damaged or cannot be written only costs
the time to compile again.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import os
import threading
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import numpy as np
import platformdirs
from llvmlite import ir

from compartml.errors import CompartmlError
from compartml.writing import write_whole

# A cached file starts with a SHA-256 checksum, which is this long.
_DIGEST_BYTES = 32
# LLVM's global state is not safe to use from two threads at once.
_ONE_COMPILER = threading.RLock()
# A type that fits into any array, even an empty one.
_NO_BYTES = ctypes.c_char * 0


@functools.cache
def _host() -> tuple[str, str]:
    """The name and the features of this processor, or a plain one if its features are unknown.

    The name alone is not enough, since a virtual machine may turn some features off.
    """
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return (llvm.get_host_cpu_name(), features) if features else ("generic", "")


def _machine() -> llvm.TargetMachine:
    cpu, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


def _object_code(source: str) -> bytes:
    machine, module = _machine(), llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


def _cached_object_code(source: str) -> bytes:
    """A file is found by the source, llvmlite's version and the processor, and used if whole."""
    key = hashlib.sha256(
        repr((source, llvmlite.__version__, llvm.get_process_triple(), _host())).encode()
    )
    folder = os.environ.get("COMPARTML_CACHE") or platformdirs.user_cache_dir("compartml")
    path = Path(folder, key.hexdigest() + ".o")

    def with_checksum(code: bytes) -> bytes:
        return hashlib.sha256(key.digest() + code).digest() + code

    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored == with_checksum(stored[_DIGEST_BYTES:]):
            return stored[_DIGEST_BYTES:]
    code = _object_code(source)
    with contextlib.suppress(OSError, CompartmlError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_whole(path, [with_checksum(code)])
    return code


class Function:
    """The function `run` of a module, which takes contiguous arrays and releases the GIL."""

    def __init__(self, module: ir.Module) -> None:
        with _ONE_COMPILER:
            code = _cached_object_code(str(module))
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            address = self._engine.get_function_address("run")
        pointers = [ctypes.c_void_p] * len(module.get_global("run").args)
        # Takes the address of each array.
        self.at_addresses = ctypes.CFUNCTYPE(None, *pointers)(address)

    def __call__(self, *arrays: np.ndarray) -> None:
        self.at_addresses(*map(address_of, arrays))


def address_of(array: np.ndarray) -> int:
    """Where an array starts. The first way is several times as quick, but needs a writable one."""
    try:
        return ctypes.addressof(_NO_BYTES.from_buffer(array.data))
    except TypeError:
        return array.ctypes.data
