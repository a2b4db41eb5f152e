"""Each animal has its own sharp threshold, at the dose  location[group] - sd * z,  with z standard normal.

An animal's likelihood is jagged in its threshold, so z is summed out on a grid and not by Laplace's method. The grid
stays where it is, between fixed edges of the exposure, and only the cells' normal weights move. That keeps the
likelihood smooth in the location and the sd. With several groups, a class is a stretch of z over which every group's
threshold stays in one cell.
"""

import math

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor
from torch.nn.functional import pad

from thmm_torch.model.blocks import Block, Parameters, Role
from thmm_torch.model.components.gate import CurvedGate, LatentClasses
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.penalties import LOG_BETA

# The best single threshold stands for its cell, so that an sd of 0 gives the paper's model exactly.
_ANCHOR = "anchor"
_FAR_OUT = 40.0  # z beyond which the normal has no mass in float64
_INFORMATION = 10.0  # of about that many animals


class ByAnimalGate(CurvedGate):
    shape_name, shape_bounds, shape_power = "animal_sd", (1e-4, 5.0), 1
    typical_shape = math.log(0.3)
    location_name = "median animal's threshold"

    edges: Tensor  # [G, cells - 1] exposures, falling
    levels: Tensor  # [G, cells] the threshold that stands for each cell; the first is never reached

    def __init__(self, encoding: Encoding) -> None:
        super().__init__(encoding)
        edges, levels = (np.array(values, dtype=float) for values in (encoding.grids.edges, encoding.grids.levels))
        self.keep(edges=edges, levels=np.pad(levels, ((0, 0), (1, 0)), constant_values=np.inf))
        self.classes_an_animal = edges.size + 1

    def blocks(self) -> list[Block]:
        return [*super().blocks(), Block.of(_ANCHOR, Role.CONSTANT, [f"{_ANCHOR}.{group}" for group in self.groups])]

    def class_limits(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The z at which classes begin and end [fits, K + 1], and each class's cell in each group [fits, K, G]."""
        groups, edges = self.edges.shape
        excess = self.location(parameters)[:, :, None] - self.dose(self.edges.T).T
        z, order = (excess.flatten(1) / parameters[self.shape_block].exp()).sort(dim=1, stable=True)
        crossed = (order // edges)[..., None] == torch.arange(groups, device=z.device)
        z = pad(pad(z.clamp(-_FAR_OUT, _FAR_OUT), (1, 0), value=-_FAR_OUT), (0, 1), value=_FAR_OUT)
        return z, pad(crossed.cumsum(1), (0, 0, 1, 0))

    def latent_classes(self, parameters: Parameters) -> LatentClasses:
        z, cells = self.class_limits(parameters)
        anchor = (-parameters[_ANCHOR].detach()).exp()[:, None]  # [fits, 1, G]
        levels = self.levels[torch.arange(len(self.groups), device=z.device), cells]
        levels = torch.where(cells == (self.edges > anchor[..., None]).sum(-1), anchor, levels)
        # Taken in the lower tail, where the difference of two probabilities keeps its digits.
        side = torch.where(z[:, :-1] + z[:, 1:] > 0, -1.0, 1.0)
        mass = side * (_normal_cdf(side * z[:, 1:]) - _normal_cdf(side * z[:, :-1]))
        return LatentClasses({"beta": 1 / levels}, mass.clamp(min=1e-300).log())

    def draw_beta(self, parameters: Parameters, z: Tensor) -> Tensor:
        """[animals, G] for one fit's animals at z [animals], with no grid."""
        dose = self.location(parameters) - parameters[self.shape_block].exp() * z[:, None]
        unscaled = dose.exp() if self.is_distance else dose * self.dose_unit
        return 1 / ((unscaled - self.lowest) / self.span).clamp(min=1e-12)

    def gate_information(self, parameters: Parameters, sharpness: Tensor, rows_beyond: Tensor) -> Parameters:
        return dict.fromkeys((LOG_BETA, self.shape_block), rows_beyond.new_full((), _INFORMATION))

    def probability(self, excess: np.ndarray, log_shape: np.ndarray) -> np.ndarray:
        return ndtr(excess / np.exp(log_shape))

    def starting_values(self, log_beta: Tensor) -> list[Parameters]:
        log_sds = self.step_limit, self.typical_shape
        return [self._with_shape(log_beta, log_sd) | {_ANCHOR: log_beta} for log_sd in log_sds]


def _normal_cdf(z: Tensor) -> Tensor:
    return torch.erfc(-z / math.sqrt(2)) / 2
