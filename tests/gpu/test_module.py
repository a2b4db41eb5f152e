"""The torch layer on a second device. See fake_device.py."""

import pytest
import torch
from gpu.fake_device import DEVICE, StandInKernel, fake_device
from gpu.problems import THRESHOLD, two_state_table
from torch.testing import assert_close

import thmm_torch as thmm


class ByShore(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor([0.3], dtype=torch.float64))

    def forward(self, batch):
        return self.slope * batch["shore"]


@pytest.mark.parametrize("networked", [False, True])
def test_a_batch_and_a_module_move_together(networked):
    batch = thmm.Batch.from_table(two_state_table(4, 30), track="ID")
    response = {"gate": ByShore()} if networked else {"threshold": THRESHOLD}
    model = thmm.THMM.build(batch, streams={"step": "gamma"}, states=2, fits=3, **response)
    expected = model(batch, 5)
    (slope,) = torch.autograd.grad(expected.sum(), model.theta)
    with fake_device() as waits:
        model, batch = model.to(DEVICE), batch.to(DEVICE)
        model(batch, 5, StandInKernel())
        waits.clear()
        value = model(batch, 5, StandInKernel())
        (found,) = torch.autograd.grad(value.sum(), model.theta)
        assert value.device == DEVICE and len(waits) == networked  # a network's logits are checked for NaN
        assert_close((value.detach().cpu(), found.cpu()), (expected.detach(), slope))
