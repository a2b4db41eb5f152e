"""Each animal has its own sharp threshold, at the dose  location[group] - sd * z,  with z standard normal.

An animal's likelihood is jagged in its threshold, so z is summed out on a grid and not by Laplace's method. The grid
stays where it is, between fixed edges of the exposure, and only the cells' normal weights move. That keeps the
likelihood smooth in the location and the sd. With several groups, a class is a stretch of z over which every group's
threshold stays in one cell.
"""

import math

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor
from torch.nn.functional import pad

from thmm_torch.kernels.contract import Terms
from thmm_torch.model.blocks import Block, Parameters, Role
from thmm_torch.model.components.base import LatentComponent
from thmm_torch.model.components.gate import CurvedGate, CurveShape
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.likelihood import LatentClasses, Likelihood
from thmm_torch.model.penalties import LOG_BETA

# The best single threshold stands for its cell, so that an sd of 0 gives the paper's model exactly.
_ANCHOR = "anchor"
_ONLY_A_BOUND = "so there is only a bound"
_FAR_OUT = 40.0  # z beyond which the normal has no mass in float64
_INFORMATION = 10.0  # a guess of the curvature for BFGS to start from, as from about that many animals
_QUANTILES = np.array([0.5, 0.025, 0.975])


class ByAnimalGate(CurvedGate, LatentComponent):
    """Gives each animal its own sharp threshold, from one distribution."""

    option = "by_animal"
    share_of = "animals that respond"
    gives_chances = False
    points_across = 0  # each costs a pass over the data for every class
    shape = CurveShape(
        name="animal_sd",
        bounds=(1e-4, 5.0),
        power=1,
        typical=math.log(0.3),
        sentence="The animals differ: among the middle 80% of them, the threshold varies by {width} (95% confidence "
        "interval {narrowest} to {widest}).",
        sentence_of_a_step="One threshold for all fits about as well: among the middle 80% of the animals, it varies "
        "by {widest} or less.",
        width=2 * float(ndtri(0.9)),
    )

    edges: Tensor  # [G, cells - 1] exposures, falling
    levels: Tensor  # [G, cells] the threshold that stands for each cell; the first is never reached

    def __init__(self, encoding: Encoding) -> None:
        super().__init__(encoding)
        edges = np.array(encoding.grids.edges, dtype=float)
        levels = np.array(encoding.grids.levels, dtype=float)
        self.keep(edges=edges, levels=np.pad(levels, ((0, 0), (1, 0)), constant_values=np.inf))
        self.count = edges.size + 1

    @property
    def latent(self) -> LatentComponent:
        return self

    def methods(self) -> list[str]:
        law = "lognormal" if self.threshold.is_distance else "normal"
        return [
            *super().methods(),
            f"Each animal had its own threshold, from a {law} distribution whose median we report.",
        ]

    def blocks(self) -> list[Block]:
        return [*super().blocks(), Block.of(_ANCHOR, Role.CONSTANT, [f"{_ANCHOR}.{group}" for group in self.groups])]

    def class_limits(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The z at which classes begin and end [fits, K + 1], and each class's cell in each group [fits, K, G]."""
        groups, edges = self.edges.shape
        excess = self.location(parameters)[:, :, None] - self.dose(self.edges.T).T
        z, order = (excess.flatten(1) / parameters[self.shape.block].exp()).sort(dim=1, stable=True)
        crossed = (order // edges)[..., None] == torch.arange(groups, device=z.device)
        z = pad(pad(z.clamp(-_FAR_OUT, _FAR_OUT), (1, 0), value=-_FAR_OUT), (0, 1), value=_FAR_OUT)
        return z, pad(crossed.cumsum(1), (0, 0, 1, 0))

    def latent_classes(self, parameters: Parameters, terms: Terms) -> LatentClasses:
        z, cells = self.class_limits(parameters)
        anchor = (-parameters[_ANCHOR].detach()).exp()[:, None]  # [fits, 1, G]
        levels = self.levels[torch.arange(len(self.groups), device=z.device), cells]
        levels = torch.where(cells == (self.edges > anchor[..., None]).sum(-1), anchor, levels)
        # Taken in the lower tail, where the difference of two probabilities keeps its digits.
        side = torch.where(z[:, :-1] + z[:, 1:] > 0, -1.0, 1.0)
        mass = side * (_normal_cdf(side * z[:, 1:]) - _normal_cdf(side * z[:, :-1]))
        return LatentClasses({"beta": 1 / levels}, mass.clamp(min=1e-300).log())

    def with_drawn_animals(self, likelihood: Likelihood, parameters: Parameters, uniforms: Tensor) -> Likelihood:
        """Give one fit new animals, whose thresholds are drawn with no grid."""
        z = torch.special.ndtri(uniforms)
        dose = self.location(parameters) - parameters[self.shape.block].exp() * z[:, None]
        unscaled = dose.exp() if self.threshold.is_distance else dose * self.dose_unit
        return likelihood.with_animals_beta(1 / ((unscaled - self.lowest) / self.span).clamp(min=1e-12))

    def with_decoded_animals(self, likelihood: Likelihood, posterior: Tensor) -> Likelihood:
        assert likelihood.classes is not None
        median = (posterior.cumsum(0) < 0.5).sum(0)
        return likelihood.with_animals_beta(likelihood.classes.terms["beta"][0, median])

    def animal_thresholds(
        self, parameters: Parameters, posterior: np.ndarray, met: list[np.ndarray], group: int
    ) -> pd.DataFrame:
        # Within a class the posterior follows the prior, so its distribution function is linear in the prior's.
        prior = ndtr(self.class_limits(parameters)[0][0].cpu().numpy())
        location = float(self.location(parameters)[0, group])
        sd = float(parameters[self.shape.block].exp())
        places = np.array([np.interp(_QUANTILES, np.append(0, chances.cumsum()), prior) for chances in posterior.T])
        found = list(map(_within_reach, location - sd * ndtri(places.clip(1e-15, 1 - 1e-15)), met))
        values = self.user_values(np.array([row[:3] for row in found]))
        notes = [row[3] for row in found]
        limits = {"lower": values[:, 1:].min(1), "upper": values[:, 1:].max(1)}
        return pd.DataFrame({"estimate": values[:, 0], **limits, "note": notes})

    def gate_information(self, parameters: Parameters, sharpness: Tensor, rows_beyond: Tensor) -> Parameters:
        return dict.fromkeys((LOG_BETA, self.shape.block), rows_beyond.new_full((), _INFORMATION))

    def probability(self, excess: np.ndarray, log_shape: np.ndarray) -> np.ndarray:
        return ndtr(excess / np.exp(log_shape))

    def starting_values(self, log_beta: Tensor) -> list[Parameters]:
        log_sds = self.shape.step_limit, self.shape.typical
        return [self.with_shape(log_beta, log_sd) | {_ANCHOR: log_beta} for log_sd in log_sds]


def _within_reach(doses: np.ndarray, met: np.ndarray) -> tuple[float, float, float, str]:
    """Keep an animal's threshold and its limits, as doses, only as far as the doses that it met can show them."""
    estimate, highest, lowest = doses
    if not len(met):
        return np.nan, np.nan, np.nan, "it never met a source, so its data say nothing"
    if estimate > met.max():
        return np.nan, min(lowest, met.max()), np.inf, f"it probably never reached its threshold, {_ONLY_A_BOUND}"
    if estimate < met.min():
        return np.nan, -np.inf, max(highest, met.min()), f"it probably responded wherever it was, {_ONLY_A_BOUND}"
    return estimate, lowest, highest, ""


def _normal_cdf(z: Tensor) -> Tensor:
    return torch.erfc(-z / math.sqrt(2)) / 2
