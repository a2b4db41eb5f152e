"""A kernel run in float32, perhaps on another device, for callers that work in float64."""

import torch
from torch import Tensor

from thmm_torch.kernels.contract import Controls, Kernel, Series, Terms
from thmm_torch.kernels.reference import TorchKernel


class Float32Kernel(TorchKernel):
    """Runs another kernel in float32 on one series, whose narrow copy it keeps. Scans are left to the definition."""

    def __init__(self, kernel: Kernel, series: Series, device: torch.device) -> None:
        self.kernel = kernel
        self.device = device
        self.series = series.to(device, torch.float32)

    def _inputs(self, terms: Terms, controls: Controls) -> tuple[Series, Terms, Controls]:
        return self.series, terms.to(self.device, torch.float32), controls.to(self.device, torch.float32)

    def value_and_gradient(self, series: Series, terms: Terms, controls: Controls) -> tuple[Tensor, Terms]:
        value, gradient = self.kernel.value_and_gradient(*self._inputs(terms, controls))
        home = series.exposure.device
        # Moved first and widened after, since Apple's GPUs have no float64.
        return value.to(home).double(), Terms(*(part.to(home).double() for part in gradient))

    def track_values(self, series: Series, terms: Terms, controls: Controls) -> Tensor:
        return self.kernel.track_values(*self._inputs(terms, controls)).to(series.exposure.device).double()
