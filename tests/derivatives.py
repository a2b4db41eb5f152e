"""Checking every way of differentiating a function against finite differences."""

import torch
from numpy.testing import assert_allclose


def differences(gradient, x, nudge):
    steps = torch.eye(x.numel(), dtype=x.dtype).view(-1, *x.shape) * nudge
    return torch.stack([(gradient(x + step) - gradient(x - step)).flatten() / (2 * nudge) for step in steps])


def check_two_derivatives(function, x, kept=slice(None), nudge=1e-5):
    def gradient(at):
        return torch.autograd.grad(function(at.requires_grad_()), at)[0]

    slopes = differences(lambda at: function(at).detach(), x, nudge)[kept, 0]
    for found in (gradient(x.clone()), torch.func.grad(function)(x)):
        assert_allclose(found.detach().flatten()[kept], slopes, atol=1e-6, rtol=1e-6)
    expected = differences(gradient, x, nudge)[kept][:, kept]
    assert expected.abs().max() > 0.01
    for found in (torch.autograd.functional.hessian(function, x), torch.func.hessian(function)(x)):
        assert_allclose(found.detach().view(x.numel(), -1)[kept][:, kept], expected, atol=2e-5, rtol=1e-5)
