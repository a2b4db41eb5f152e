"""What every part of a model says about itself."""

import numpy as np
import torch
from torch import Tensor, nn

from thmm_torch.model.blocks import Block, Parameters, Regression
from thmm_torch.model.components.linear import LinearPredictor
from thmm_torch.model.penalties import Penalty


class Component(nn.Module):
    """It holds no estimates: every method is given the parameters of a batch of fits."""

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
        """By baseline block, the rough curvature of the log-likelihood in one parameter. BFGS starts from it."""
        return {}

    def reordered(self, parameters: Parameters, order: Tensor) -> Parameters:
        """The blocks that change when state `order[fit, k]` becomes state k."""
        return {}

    def keep(self, **arrays: np.ndarray) -> None:
        """As tensors that follow the model to its device."""
        for name, values in arrays.items():
            self.register_buffer(name, torch.from_numpy(values), persistent=False)


def along_last_axis(parameters: Parameters, order: Tensor) -> Parameters:
    """Blocks [fits, ..., outputs], with output `order[fit, k]` as output k."""
    return {
        name: x.take_along_dim(order.view(len(order), *[1] * (x.ndim - 2), order.shape[1]), -1)
        for name, x in parameters.items()
    }
