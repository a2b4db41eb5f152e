"""Which kernel serves a device."""

import re
import sys
from functools import cache
from typing import Any

import torch
from tqdm import tqdm

from thmm_torch.kernels.contract import Kernel
from thmm_torch.kernels.cpu import CpuKernel
from thmm_torch.kernels.gpu import CheckedKernel, TritonKernel
from thmm_torch.kernels.reference import TorchKernel

LOWEST_TRITON = "3.5"  # the first with triton.constexpr_function


def choose_kernel(name: str, device: torch.device) -> Kernel:
    """Return the fastest kernel that the device has if `name` is "auto", or the definition if it is "torch"."""
    if name == "auto" and device.type == "cpu":
        return CpuKernel()
    return _cuda_kernel() if name == "auto" and device.type == "cuda" else TorchKernel()


def has_triton() -> bool:
    """Whether a Triton is installed that can compile the programs."""
    try:
        import triton
    except ImportError:
        return False
    return _release(triton.__version__) >= _release(LOWEST_TRITON)


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:2]]


@cache
def note_once(text: str) -> None:
    """Write to standard error, above any progress bar. It is no warning, as the results need no care."""
    tqdm.write(f"thmm: {text}", file=sys.stderr)


class _AnnouncedTritonKernel(TritonKernel):
    def launch(self, *arguments: Any, **options: Any) -> None:
        note_once("Compiling the GPU kernel. A model that is new to this machine can take half a minute or more.")
        super().launch(*arguments, **options)


@cache
def _cuda_kernel() -> Kernel:
    """Make the one CUDA kernel of the process, so that each shape is checked once."""
    if has_triton():
        return CheckedKernel(_AnnouncedTritonKernel())
    note_once(f"Using the slower torch kernel, as the fused GPU kernel needs Triton {LOWEST_TRITON} or later.")
    return TorchKernel()
