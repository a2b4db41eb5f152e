"""The fused GPU kernel. Triton is imported only when a program is first launched."""

from thmm_torch.kernels.gpu.checked import CheckedKernel
from thmm_torch.kernels.gpu.kernel import TritonKernel

__all__ = ["CheckedKernel", "TritonKernel"]
