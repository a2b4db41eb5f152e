import pandas as pd
import pytest
import torch
from examples import NEAR, quick_fit, ships

from thmm_torch.fitting.memory import is_out_of_memory
from thmm_torch.fitting.problem import Problem


def test_the_cpu_allocators_own_error_counts():
    with pytest.raises(RuntimeError) as raised:
        torch.empty(2**60, dtype=torch.uint8)  # beyond any address space, so nothing is taken
    assert is_out_of_memory(raised.value)


@pytest.mark.parametrize(
    ("error", "counts"),
    [
        (torch.cuda.OutOfMemoryError(), True),
        (MemoryError(), True),
        (RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 8 bytes."), True),
        (RuntimeError("MPS backend out of memory (MPS allocated: 9.01 GB)"), True),
        (RuntimeError("Invalid buffer size: 40.00 GB"), True),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"), True),
        (RuntimeError("CUDA error: an illegal memory access was encountered"), False),
        (RuntimeError("The size of tensor a (2) must match the size of tensor b (3)"), False),
        (ValueError("There is no column 'out of memory'."), False),
    ],
)
def test_other_allocators_and_other_errors(error, counts):
    assert is_out_of_memory(error) is counts


@pytest.mark.parametrize(("null", "building"), [("shift", "with_exposures"), ("model", "with_observations")])
def test_draws_and_replicates_that_do_not_fit_are_built_in_halves_with_the_same_result(monkeypatch, null, building):
    table = ships(rows=400, tracks=4, thresholds={"all": 11.0}).simulate(1)
    options = {"threshold": NEAR, "starts": 3, "test": "lr", "replicates": 19, "null": null}
    roomy = quick_fit(table, **options)
    build = getattr(Problem, building)
    refused = []

    def on_a_small_device(problem, samples):
        built = build(problem, samples)
        if built.data.samples > 6:
            refused.append(built.data.samples)
            raise torch.cuda.OutOfMemoryError
        return built

    monkeypatch.setattr(Problem, building, on_a_small_device)
    pd.testing.assert_frame_equal(quick_fit(table, **options).null_draws, roomy.null_draws)
    assert refused == [19, 10]


def test_a_bootstrap_goes_on_in_halves(monkeypatch):
    result = quick_fit(ships(rows=400, tracks=10).simulate(1), threshold=NEAR, method="paper", starts=3)
    result.bootstrap(4, starts=2, progress=False)
    roomy = result.bootstrap_draws
    build = Problem.with_track_weights

    def on_a_small_device(problem, weights):
        if len(weights) > 2:
            raise torch.cuda.OutOfMemoryError
        return build(problem, weights)

    monkeypatch.setattr(Problem, "with_track_weights", on_a_small_device)
    result.bootstrap(4, starts=2, progress=False)
    pd.testing.assert_frame_equal(result.bootstrap_draws, roomy)
