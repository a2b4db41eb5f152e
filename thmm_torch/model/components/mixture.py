"""Each animal has one of K sets of transition intercepts throughout (McKellar et al. 2015; Towner et al. 2016).

Mixture k adds its offsets to the first one's intercepts, in both regimes, so that a disturbance changes all alike.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from thmm_torch.kernels.contract import Terms
from thmm_torch.model.blocks import DISTURBED, Block, Parameters, Regression, Role
from thmm_torch.model.components.base import LatentComponent
from thmm_torch.model.components.chain import INTERCEPTS, InitialState, Transitions
from thmm_torch.model.likelihood import LatentClasses, Likelihood

OFFSETS = "mixture.offsets"
WEIGHTS = "mixture.logits"


class Mixture(LatentComponent):
    option = "mixtures"

    def __init__(self, count: int, transitions: Transitions, initial: InitialState, animals: int) -> None:
        super().__init__()
        self.count = count
        self.transitions = transitions
        self.initial = initial
        self.animals = animals

    def blocks(self) -> list[Block]:
        later = range(2, self.count + 1)
        moves = self.transitions.linear.outputs
        offsets = [f"mixture.{k}.{move}.offset" for k in later for move in moves]
        logits = Block.of(WEIGHTS, Role.MIXTURE, [f"mixture.{k}.logit" for k in later])
        return [Block.of(OFFSETS, Role.TRANSITION, offsets, len(later), len(moves)), logits]

    def regressions(self) -> list[Regression]:
        return [Regression(OFFSETS)]

    def information(self, rows: int, tracks: int) -> dict[str, float]:
        return {
            OFFSETS: self.transitions.information(rows, tracks)[INTERCEPTS] / self.count,
            WEIGHTS: self.animals / self.count,
        }

    def reordered(self, parameters: Parameters, order: Tensor) -> Parameters:
        return self.transitions.with_moves_reordered({OFFSETS: parameters[OFFSETS]}, order)

    def latent_classes(self, parameters: Parameters, terms: Terms) -> LatentClasses:
        intercepts = terms.intercepts[:, None] + self.transitions.as_matrix(self.offsets(parameters))[:, :, None]
        by_class = {"intercepts": intercepts}
        if self.initial.kind == "stationary":
            by_class["log_initial"] = self.initial.log_probabilities(parameters, intercepts)
        return LatentClasses(by_class, self.log_weights(parameters))

    def with_drawn_animals(self, likelihood: Likelihood, parameters: Parameters, uniforms: Tensor) -> Likelihood:
        bounds = self.log_weights(parameters)[0].exp().cumsum(0)[:-1]
        return likelihood._replace(class_of_animal=(uniforms[:, None] > bounds).sum(1))

    def with_decoded_animals(self, likelihood: Likelihood, posterior: Tensor) -> Likelihood:
        return likelihood._replace(class_of_animal=posterior.argmax(0))

    def methods(self) -> list[str]:
        return [f"Each animal had one of {self.count} sets of transition intercepts, which we summed over."]

    def offsets(self, parameters: Parameters) -> Tensor:
        """Each mixture's offsets to the intercepts, as [fits, K, moves]. The first one's are 0."""
        return pad(parameters[OFFSETS], (0, 0, 1, 0))

    def log_weights(self, parameters: Parameters) -> Tensor:
        """The log share of animals in each mixture, as [fits, K]."""
        return pad(parameters[WEIGHTS], (1, 0)).log_softmax(1)

    def rearranged(self, parameters: Parameters, offsets: Tensor, log_weights: Tensor) -> Parameters:
        """The blocks for mixtures with these offsets [fits, K, moves] from the present intercepts."""
        intercepts = {
            name: parameters[name] + offsets[:, 0]
            for name in (INTERCEPTS, DISTURBED + INTERCEPTS)
            if name in parameters
        }
        return intercepts | {
            OFFSETS: (offsets - offsets[:, :1])[:, 1:],
            WEIGHTS: (log_weights - log_weights[:, :1])[:, 1:],
        }

    def in_order(self, parameters: Parameters, order: Tensor | None = None) -> Parameters:
        """Make mixture `order[fit, k]` mixture k. By default the commonest comes first."""
        log_weights = self.log_weights(parameters)
        order = torch.argsort(-log_weights, dim=1, stable=True) if order is None else order
        return self.rearranged(
            parameters, self.offsets(parameters).take_along_dim(order[..., None], 1), log_weights.gather(1, order)
        )
