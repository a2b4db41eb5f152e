"""What every part of a model says about itself."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from thmm_torch.kernels.contract import Terms
from thmm_torch.model.blocks import Block, Parameters, Regression
from thmm_torch.model.components.linear import LinearPredictor
from thmm_torch.model.likelihood import LatentClasses, Likelihood
from thmm_torch.model.penalties import Penalty


class Reported(NamedTuple):
    """A row of `result.response`."""

    name: str
    block: str
    unit: str
    in_user_units: Callable[[np.ndarray], np.ndarray]
    to_working: Callable[[np.ndarray], np.ndarray] | None = None  # its inverse, unless another row has the same block


class Found(NamedTuple):
    """What a component is told when it is asked to put its findings in words."""

    estimates: Mapping[str, tuple[float, float, float]]  # with their limits, by the names that were reported
    is_a_curve: bool  # whether the data reject one sharp threshold
    step_seconds: float | None


class Component(nn.Module):
    """A part of a model. It holds no estimates: every method is given the parameters of a batch of fits."""

    def blocks(self) -> list[Block]:
        return []

    def regressions(self) -> list[Regression]:
        """How its blocks become coefficients in the user's units."""
        return []

    def linear_predictors(self) -> list[LinearPredictor]:
        """Its formulas, whose smooths and random effects the model then penalises."""
        return []

    def penalties(self) -> list[Penalty]:
        return []

    def information(self, rows: int, tracks: int) -> dict[str, float]:
        """Guess the log-likelihood's curvature in one parameter of each baseline block. BFGS starts from it."""
        return {}

    def reordered(self, parameters: Parameters, order: Tensor) -> Parameters:
        """The blocks that change when state `order[fit, k]` becomes state k."""
        return {}

    def reported(self, step_seconds: float | None) -> list[Reported]:
        """List its parameters that describe the response, beside the thresholds."""
        return []

    def findings(self, found: Found) -> list[str]:
        """Write its sentences of the summary."""
        return []

    def methods(self) -> list[str]:
        """Write its sentences of the methods paragraph."""
        return []

    def keep(self, **arrays: np.ndarray) -> None:
        """Hold arrays as tensors that follow the model to its device."""
        for name, values in arrays.items():
            self.register_buffer(name, torch.from_numpy(values), persistent=False)


class LatentComponent(Component):
    """A part that gives each animal one of several classes throughout. The likelihood sums over which."""

    option: str  # that asks for it
    count: int  # of the classes

    def latent_classes(self, parameters: Parameters, terms: Terms) -> LatentClasses:
        raise NotImplementedError

    def with_drawn_animals(self, likelihood: Likelihood, parameters: Parameters, uniforms: Tensor) -> Likelihood:
        """Give one fit new animals, from a uniform draw for each [animals]."""
        raise NotImplementedError

    def with_decoded_animals(self, likelihood: Likelihood, posterior: Tensor) -> Likelihood:
        """Give each animal of one fit the class that best stands for its posterior [K, animals]."""
        raise NotImplementedError


def along_last_axis(parameters: Parameters, order: Tensor) -> Parameters:
    """Reorder blocks [fits, ..., outputs], so that output `order[fit, k]` becomes output k."""
    return {
        name: x.take_along_dim(order.view(len(order), *[1] * (x.ndim - 2), order.shape[1]), -1)
        for name, x in parameters.items()
    }
