from functools import partial

import pytest
from gpu.backends import Interpreted, OnCuda, interpreter_process, needs_cuda


@pytest.fixture(scope="session")
def interpreted():
    """Makes kernels that run under Triton's interpreter."""
    with interpreter_process() as process:
        yield partial(Interpreted, process)


@pytest.fixture(params=["interpreter", pytest.param("cuda", marks=needs_cuda)])
def triton_kernel(request):
    """Makes kernels that take and return CPU tensors, wherever they run."""
    return OnCuda if request.param == "cuda" else request.getfixturevalue("interpreted")
