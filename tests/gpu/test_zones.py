"""Zones on the fake device, and through the Triton kernels."""

import pytest
import torch
from examples import set_up
from gpu.backends import needs_triton
from gpu.fake_device import DEVICE, HOST, StandInKernel, fake_device
from torch.testing import assert_close

import thmm_torch as thmm
from thmm_torch.fitting.job import run
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.inference.detection import DetectionSettings
from thmm_torch.inference.zones.detection import ZoneDetection
from thmm_torch.inference.zones.search import ZoneSearch
from thmm_torch.kernels.cpu import CpuKernel
from thmm_torch.model.thmm import THMM
from thmm_torch.scenarios.port import Port

PORT = Port({"cargo": {"a_day": 12, "knots": [6, 22]}}, {"place": [0, 3], "share_of_days": 1.0}, tracks=3, days=1)
ZONES = [thmm.Zone("ships", "~ log(sog)", min_rows=5), thmm.Zone("piling", lingers=True, min_rows=5)]


@pytest.fixture(scope="module")
def host():
    return set_up(PORT.simulate(1), {"step": "gamma"}, threshold=ZONES).problem


def moved(problem, device, kernel):
    model = THMM(problem.model.encoding).to(device)
    return Problem.of(model, problem.data.to(device), problem.compute, kernel=kernel, surroundings=problem.surroundings)


def objective(problem):
    theta = torch.randn(3, problem.model.layout.size, generator=torch.Generator().manual_seed(0)).double() / 3
    fits = problem.fits_at(theta.to(problem.data.device))
    return [tensor.cpu() for tensor in problem.value_and_gradient(fits.theta, fits.controls)]


@needs_triton
def test_the_triton_kernel_gives_the_cpu_kernels_objective(host, interpreted):
    kernel = interpreted(block=2048)
    assert_close(objective(moved(host, HOST, kernel)), objective(host))
    assert kernel.calls


def test_the_search_and_the_test_run_on_the_device(host):
    def found(device, kernel):
        problem = moved(host, device, kernel)
        search = run(ZoneSearch(problem, SearchSettings(starts=1, max_steps=2), [1]))
        assert {tensor.device for tensor in search.best.tensors().values()} == {device}
        settings = dict.fromkeys(range(2), DetectionSettings("lr", alpha=0.25, replicates=3))
        test = run(ZoneDetection(problem, search.plain_fits, [1], settings))
        return search.best.log_likelihood.cpu(), torch.from_numpy(test.group_p_values), *objective(problem)

    with fake_device():
        on_device = found(DEVICE, StandInKernel())
    assert_close(on_device, found(HOST, CpuKernel()), rtol=1e-6, atol=1e-6)
