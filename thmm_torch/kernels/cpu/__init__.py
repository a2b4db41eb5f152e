"""The fused CPU kernel."""

from thmm_torch.kernels.cpu.kernel import CpuKernel

__all__ = ["CpuKernel"]
