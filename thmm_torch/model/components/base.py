"""What every part of a model says about itself."""

import numpy as np
import torch
from torch import Tensor, nn

from thmm_torch.model.blocks import Block, Parameters, Regression
from thmm_torch.model.penalties import Penalty


class Component(nn.Module):
    """It holds no estimates: every method is given the parameters of a batch of fits."""

    def blocks(self) -> list[Block]:
        return []

    def regressions(self) -> list[Regression]:
        """How its blocks become coefficients in the user's units."""
        return []

    def penalties(self) -> list[Penalty]:
        return []

    def information(self, rows: int, tracks: int) -> dict[str, float]:
        """By baseline block, the rough curvature of the log-likelihood in one parameter. The optimiser starts from it."""
        return {}

    def reordered(self, parameters: Parameters, order: Tensor) -> Parameters:
        """The blocks that change when state `order[fit, k]` becomes state k."""
        return {}

    def keep(self, **arrays: np.ndarray) -> None:
        """As tensors that follow the model to its device."""
        for name, values in arrays.items():
            self.register_buffer(name, torch.from_numpy(values), persistent=False)
