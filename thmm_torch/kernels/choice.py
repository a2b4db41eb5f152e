"""Which kernel serves a device."""

import torch

from thmm_torch.errors import InputError
from thmm_torch.kernels.contract import Kernel
from thmm_torch.kernels.cpu import CpuKernel
from thmm_torch.kernels.reference import TorchKernel


def choose_kernel(name: str, device: torch.device) -> Kernel:
    """`name` is "auto" for the fastest kernel that the device has, or "torch" for the definition."""
    if name not in ("auto", "torch"):
        raise InputError(f"kernel is {name!r}; use 'auto' or 'torch'.")
    return CpuKernel() if name == "auto" and device.type == "cpu" else TorchKernel()
