"""The Triton kernel behind CPU tensors: under Triton's interpreter, or on a real card."""

import os
import pickle
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context

import numpy as np
import pytest
import torch

from thmm_torch.kernels.contract import Controls, Terms
from thmm_torch.kernels.gpu import TritonKernel
from thmm_torch.kernels.reference import TorchKernel

needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


def interpreter_process():
    """Triton reads TRITON_INTERPRET as it is imported, which Lightning may already have done in this process."""
    return ProcessPoolExecutor(1, get_context("spawn"), _start_interpreter)


def _start_interpreter():
    os.environ["TRITON_INTERPRET"] = "1"
    np.seterr(all="ignore")  # padding overflows before it is masked
    torch.set_num_threads(1)


def _interpret(message):
    chunk_rows, block, case = pickle.loads(message)
    return pickle.dumps(TritonKernel(chunk_rows, block).value_and_gradient(*case))


class Interpreted(TorchKernel):
    """The interpreter runs blocks one after another, so wide ones save time."""

    def __init__(self, process, chunk_rows=None, block=1024):
        self.process, self.settings, self.calls = process, (chunk_rows, block), 0

    def value_and_gradient(self, series, terms, controls):
        self.calls += 1
        message = pickle.dumps((*self.settings, (series, Terms._make(term.detach() for term in terms), controls)))
        return pickle.loads(self.process.submit(_interpret, message).result())


class OnCuda:
    def __init__(self, chunk_rows=None, block=32):
        self.kernel = TritonKernel(chunk_rows, block)

    def value_and_gradient(self, series, terms, controls):
        value, gradient = self.kernel.value_and_gradient(*moved((series, terms, controls), "cuda", terms.weights.dtype))
        return value.cpu(), Terms._make(part.cpu() for part in gradient)


def moved(case, device, dtype=torch.float64):
    series, terms, (sample, *controls) = case
    return (
        series.to(torch.device(device), dtype),
        Terms._make(term.to(device, dtype) for term in terms),
        Controls(sample.to(device), *(control.to(device, dtype) for control in controls)),
    )
