"""Compile a program for this processor with the LLVM inside llvmlite, and keep the machine code on disk."""

import ctypes
import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

from thmm_torch.kernels.cpu.program import write_program
from thmm_torch.kernels.cpu.shape import ProgramShape

_DIGEST_BYTES = 32
# Read at import: after an upgrade, a process still running must not file its old code under the new sources.
_HERE = Path(__file__).parent
_SOURCES = [
    path.read_bytes()
    for path in (_HERE.parent / "contract.py", _HERE.parent / "expression.py", *sorted(_HERE.glob("*.py")))
]
_engines: list[llvm.ExecutionEngine] = []  # an engine owns its machine code, so none may be freed


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def lane_count() -> int:
    """Count the float64 numbers in one of this processor's vectors."""
    return 8 if "+avx512f" in _processor()[1] else 4


def cache_folder() -> Path:
    if chosen := os.environ.get("THMM_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "thmm_torch"  # noqa: PTH111


@cache
def compiled(shape: ProgramShape) -> Callable[[int], None]:
    """Return the program as a function of the argument table's address. It releases the GIL while it runs."""
    path = cache_folder() / f"{_fingerprint(shape)}.o"
    code = _read(path)
    if code is None:
        code = machine_code(write_program(shape))
        _write(path, code)
    return loaded(code)


def loaded(code: bytes) -> Callable[[int], None]:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("run"))


def _target() -> llvm.TargetMachine:
    name, features = _processor()
    return llvm.Target.from_default_triple().create_target_machine(name, features, opt=2, jit=True)


def machine_code(source: str) -> bytes:
    target = _target()
    module = llvm.parse_assembly(source)
    module.triple = target.triple
    module.data_layout = str(target.target_data)
    module.verify()
    # The program is vector code already. LLVM's usual pipeline doubles the time to compile, and makes it no quicker.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()  # variables into registers
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(speed_level=1)))
    return target.emit_object(module)


def _fingerprint(shape: ProgramShape) -> str:
    target = _processor(), llvm.get_default_triple(), llvmlite.__version__
    return hashlib.sha256(repr((shape, target, _SOURCES)).encode()).hexdigest()[:32]


def _read(path: Path) -> bytes | None:
    """Return the cached code, unless it is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    code = stored[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == stored[:_DIGEST_BYTES] else None


def _write(path: Path, code: bytes) -> None:
    # Without a writable folder, each process compiles for itself.
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        Path(file.name).replace(path)
