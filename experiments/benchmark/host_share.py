"""The share of a job's time on the CPU that no GPU could take over."""

from collections.abc import Callable
from functools import partial
from time import process_time
from timeit import timeit
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from thmm_torch.kernels.cpu import kernel

_CALIBRATING_CALLS = 20_000
_LARGE_TENSOR = 10_000  # elements; work on a smaller one is mostly Python and dispatch, which a GPU would not take over


class DeviceWork(TorchDispatchMode):
    """Adds up the time of the fused kernel, and of large operations on tensors, in backward passes too."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds = 0.0
        self.calls = 0
        add = partial(torch.add, torch.ones(1), 1)
        with self:
            add()  # torch imports more on first use
            watched = timeit(add, timer=process_time, number=_CALIBRATING_CALLS)
        # Watching an operation takes time too, which is left out.
        self._watching = (watched - timeit(add, timer=process_time, number=_CALIBRATING_CALLS)) / _CALIBRATING_CALLS
        self.calls = 0
        kernel.run_on_threads = partial(self._timed_kernel, kernel.run_on_threads)  # type: ignore[assignment]
        self._began = process_time()

    def _timed_kernel(self, run_on_threads: Callable[..., None], *arguments: Any) -> None:
        began = process_time()
        run_on_threads(*arguments)
        self.seconds += process_time() - began

    def __torch_dispatch__(self, operation: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        began = process_time()
        result = operation(*args, **kwargs or {})
        taken = process_time() - began
        self.calls += 1
        is_large = any(isinstance(x, torch.Tensor) and x.numel() >= _LARGE_TENSOR for x in (result, *args))
        if is_large and not operation.is_view:
            self.seconds += taken
        return result

    def host_share(self) -> float:
        return 1 - self.seconds / (process_time() - self._began - self.calls * self._watching)
