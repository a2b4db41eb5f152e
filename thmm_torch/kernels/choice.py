"""Which kernel serves a device."""

from functools import cache

import torch

from thmm_torch.kernels.contract import Kernel
from thmm_torch.kernels.cpu import CpuKernel
from thmm_torch.kernels.gpu import CheckedKernel, TritonKernel
from thmm_torch.kernels.reference import TorchKernel


def choose_kernel(name: str, device: torch.device) -> Kernel:
    """`name` is "auto" for the fastest kernel that the device has, or "torch" for the definition."""
    if name == "auto" and device.type == "cpu":
        return CpuKernel()
    return _cuda_kernel() if name == "auto" and device.type == "cuda" else TorchKernel()


@cache
def _cuda_kernel() -> Kernel:
    """One for the process, so that each shape is checked once."""
    try:
        import triton  # noqa: F401
    except ImportError:
        return TorchKernel()
    return CheckedKernel(TritonKernel())
