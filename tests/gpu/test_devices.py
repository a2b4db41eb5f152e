"""Work stays on the device that holds the data, and seldom makes the host wait. See fake_device.py."""

from dataclasses import replace

import pytest
import torch
from examples import set_up
from gpu.backends import moved, needs_triton
from gpu.fake_device import DEVICE, HOST, DeviceMixUp, StandInKernel, fake_device
from gpu.problems import THRESHOLD, problem_on, two_state_table
from kernel_cases import random_case
from scipy.stats import ks_2samp
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from thmm_torch.analysis.job import Analysis
from thmm_torch.fitting.bfgs import BatchedBFGS
from thmm_torch.fitting.job import run
from thmm_torch.fitting.optimiser import closure
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.fitting.search import Search
from thmm_torch.kernels.contract import Bins
from thmm_torch.kernels.cpu import CpuKernel
from thmm_torch.kernels.gpu import TritonKernel
from thmm_torch.kernels.reference import TorchKernel
from thmm_torch.model.simulation import simulate

TABLE = two_state_table(4, 30)
BY_SIDE = THRESHOLD | {"by": "side"}
MODELS = {
    "narwhal-like": {"streams": {"step": "gamma", "angle": "vonmises"}, "transitions": "~ shore", "threshold": BY_SIDE},
    "other linear families": {
        "streams": {"step": "lognormal", "count": "poisson", "yes": "bernoulli", "share": "beta", "shore": "normal"}
        | {"depth": "exponential", "side": "categorical"},
        "initial": "stationary",
        "known_states": "known",
    },
    "gradual and lingering": {
        "threshold": BY_SIDE | {"shape": "gradual", "lingers": True, "affects": ["transitions", "step"]}
    },
    "smooths and random effects": {
        "streams": {"step": {"family": "gamma", "formulas": {"mean": '~ s(ID, bs="re")'}}},
        "transitions": '~ s(shore, k=4) + s(ID, shore, bs="re")',
        "threshold": THRESHOLD,
    },
    "position error": {"threshold": BY_SIDE | {"disturbed": "below", "error": "shore"}},
    "mixtures": {"mixtures": 2, "initial": "stationary", "threshold": THRESHOLD},
    "by animal": {"threshold": BY_SIDE | {"by_animal": True, "affects": ["step.mean"]}},
    "traced densities": {
        "streams": {"step": {"family": "gamma", "formulas": {"mean": "~ shore"}}, "depth": "weibull"}
        | {"angle": "wrapped_cauchy", "count": "negative_binomial"},
        "transitions": "~ shore",
        "threshold": THRESHOLD,
        "slopes": "regime",
        "initial": "regime",
    },
}
each_model = pytest.mark.parametrize("model", MODELS)


def some_fits(problem, count=5):
    theta = torch.randn(count, problem.model.layout.size, generator=torch.Generator().manual_seed(0)).double() / 3
    return problem.fits_at(theta.to(problem.data.device))


def test_the_fake_device_refuses_mix_ups_and_notices_waits():
    with fake_device() as waits:
        x = torch.arange(3.0, device=DEVICE)
        for mix_up in (lambda: x + torch.ones(3), lambda: torch.ones(3)[x.long()], lambda: torch.zeros(()).add_(x[0])):
            with pytest.raises(DeviceMixUp):
                mix_up()
        assert (x.exp() * torch.tensor(2.0))[x.long()].device == DEVICE
        assert waits == []
        for wait in (x.nonzero, x.cpu, x.tolist, x[0].item, lambda: x[x > 0], lambda: torch.tensor([1], device=DEVICE)):
            wait()
            assert waits.pop()
        assert waits == []


@needs_triton
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
def test_the_triton_kernel_launches_on_device_tensors_and_never_waits(dtype):
    kernel, launches = TritonKernel(chunk_rows=2), []
    kernel.launch = lambda program, lanes, *arguments: launches.append(arguments)
    with fake_device() as waits:
        case = moved(random_case(1, precomputed=True, precomputed_gate=True), DEVICE, dtype)
        kernel.value_and_gradient(*case)
        waits.clear()  # the first call copies the table of chunks to the device
        results = kernel.value_and_gradient(*case), kernel.track_values(*case)
    assert waits == []
    assert len(launches) == 11
    assert {leaf.device for leaf in tree_leaves((launches, results)) if isinstance(leaf, torch.Tensor)} == {DEVICE}


def test_the_torch_kernel_stays_on_the_device():
    def results(device):
        case, bins = (
            moved(random_case(1, lengths=(1, 70, 3)), device),
            Bins(torch.arange(74, device=device)[None] % 3, 3),
        )
        kernel = TorchKernel()
        found = (
            kernel.value_and_gradient(*case),
            kernel.track_values(*case),
            kernel.transition_counts(*case, bins),
            kernel.regime_gains(*case, bins),
        )
        assert {tensor.device for tensor in tree_leaves(found)} == {device}
        return [tensor.cpu() for tensor in tree_leaves(found)]

    with fake_device():
        found = results(DEVICE)
    assert_close(found, results(HOST))


@each_model
def test_objective_gives_the_hosts_numbers_on_the_device(model):
    def objective(device, kernel):
        problem = problem_on(device, TABLE, kernel, **MODELS[model])
        fits = some_fits(problem)
        return [tensor.cpu() for tensor in problem.value_and_gradient(fits.theta, fits.controls)]

    with fake_device():
        found = objective(DEVICE, StandInKernel())
    assert_close(found, objective(HOST, CpuKernel()))


@each_model
@pytest.mark.parametrize("method", ["global", "paper"])
def test_an_optimiser_step_waits_once(model, method):
    with fake_device() as waits:
        problem = problem_on(DEVICE, TABLE, StandInKernel(), **MODELS[model])
        problem = SearchSettings(method, prior_precision=0.1).penalised(problem)
        fits = some_fits(problem)
        optimiser = BatchedBFGS(fits.theta.clone(), problem.scale(fits), max_steps=3)
        loss = closure(problem, fits)
        problem.evaluate(fits)  # indices go to the device on first use
        problem.penalty(fits.theta, problem.penalty_state(fits))  # and grids are made on first use
        while not optimiser.finished:
            waits.clear()
            optimiser.step(loss)
            assert waits == ["aten.nonzero.default"]


@each_model
def test_replicates_are_simulated_on_the_device(model):
    def replicates(device):
        problem = problem_on(device, TABLE, TorchKernel(), **MODELS[model])
        fit = some_fits(problem, 1)
        states, streams = simulate(problem.model, fit.theta, fit.controls, problem.bound, range(10))
        drawn = streams | {"states": states}
        assert {tensor.device for tensor in drawn.values()} == {device}
        return {name: tensor.cpu() for name, tensor in drawn.items()}

    with fake_device():
        found = replicates(DEVICE)
    expected = replicates(HOST)
    if MODELS[model].get("streams", {}).get("angle") == "vonmises":  # the host has a sampler of its own
        assert ks_2samp(found.pop("angle").flatten(), expected.pop("angle").flatten()).pvalue > 1e-3
    assert_close(found, expected, equal_nan=True)


@pytest.mark.parametrize("method", ["global", "paper"])
def test_every_stage_of_a_search_runs_on_the_device(method):
    def best(device, kernel):
        problem = problem_on(device, TABLE, kernel, threshold=BY_SIDE)
        fits = run(Search(problem, SearchSettings(method, starts=5, ladder=[30], max_steps=3), [1])).best
        assert {tensor.device for tensor in fits.tensors().values()} == {device}
        return fits.log_likelihood.cpu()

    with fake_device():
        found = best(DEVICE, StandInKernel())
    assert_close(found, best(HOST, CpuKernel()))


def test_what_a_task_logs_and_holds_comes_off_the_device(tmp_path):
    from lightning.pytorch.loggers import TensorBoardLogger

    from thmm_torch.training import board

    model = {"streams": {"step": "gamma"}, "threshold": THRESHOLD | {"shape": "gradual"}}
    setup = set_up(TABLE, **model)
    setup = replace(setup, settings=replace(setup.settings, search=SearchSettings(starts=3, max_steps=3)))
    logger = TensorBoardLogger(tmp_path)

    def two_stages(device, kernel):
        problem = problem_on(device, TABLE, kernel, **model)
        analysis = Analysis(replace(setup, problem=problem), some_fits(problem.plain, 3).theta)
        found = []
        for step in range(2):
            analysis.step()
            board.log_stage([logger], analysis, "search", "a stage", step)
            found += [board.metrics(analysis), analysis.ranked_fits().theta.cpu()]
        return found

    with fake_device():
        found = two_stages(DEVICE, StandInKernel())
    assert_close(found, two_stages(HOST, CpuKernel()))
    logger.finalize("success")
