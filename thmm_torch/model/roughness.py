"""The penalty on smooths and random effects: lambda / 2 times each one's weighted sum of squared coefficients."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from thmm_torch.model.components.linear import LinearPredictor
from thmm_torch.model.layout import Layout

# Data seldom inform a coefficient by more than 1e4, so at this precision it is 0; and no precision is let past the cap,
# which keeps Hessians within float64's range.
FLAT_PRECISION = 1e7
_HIGHEST_PRECISION = 1e8
# To start from: a standard deviation of 0.5 between animals, or for a smooth's smoothest penalised function.
_STARTING_PRECISION = 4.0


class Roughness(nn.Module):
    """The penalty on the coefficients in theta [P], and on each animal's effects [Q]."""

    lambda_index: Tensor  # [P] where in theta each one's log lambda is; its own place if it is not penalised
    weights: Tensor  # [P]
    effect_lambda_index: Tensor  # [Q]
    effect_weights: Tensor  # [Q]
    least_weight: Tensor  # [P] on each log lambda, the least of its coefficients' positive weights, and NaN elsewhere

    def __init__(self, predictors: Sequence[LinearPredictor], layout: Layout, effect_layout: Layout) -> None:
        super().__init__()
        index = np.arange(layout.size)
        weights = np.zeros(layout.size)
        least = np.full(layout.size, np.nan)
        effect_index = np.zeros(effect_layout.size, dtype=np.int64)
        effect_weights = np.zeros(effect_layout.size)
        for linear in predictors:
            if not linear.penalised_terms:
                continue
            design = linear.design
            lambdas = layout.indices(linear.log_lambda)
            slopes = layout.indices(linear.slopes)
            for column in np.flatnonzero(design.smooth_of_column >= 0):
                index[slopes[column]] = lambdas[design.smooth_of_column[column]]
                weights[slopes[column]] = design.weights[column]
            for k, effect in enumerate(design.effects):
                coefficients = effect_layout.indices(linear.effects)[k]
                effect_index[coefficients] = lambdas[len(design.smooths) + k]
                effect_weights[coefficients] = effect.by_scale**-2
        np.fmin.at(least, np.append(index[weights > 0], effect_index), np.append(weights[weights > 0], effect_weights))
        buffers = {"lambda_index": index, "weights": weights, "least_weight": least}
        for name, values in (buffers | {"effect_lambda_index": effect_index, "effect_weights": effect_weights}).items():
            self.register_buffer(name, torch.from_numpy(values), persistent=False)
        self.exists = bool((~np.isnan(least)).any())

    def precisions(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Give lambda times the weight of each coefficient [fits, P] and each effect [fits, Q]."""

        def precision(lambda_index: Tensor, weights: Tensor) -> Tensor:
            return (theta.detach().index_select(1, lambda_index) + weights.log()).exp().clamp(max=_HIGHEST_PRECISION)

        return precision(self.lambda_index, self.weights), precision(self.effect_lambda_index, self.effect_weights)

    def forward(self, theta: Tensor, effects: Tensor) -> Tensor:
        """Give the penalty [fits], for effects [fits, animals, Q]."""
        of_theta, of_effects = self.precisions(theta)
        return ((of_theta * theta.square()).sum(1) + (of_effects * effects.square().sum(1)).sum(1)) / 2

    def with_starting_lambdas(self, theta: Tensor) -> Tensor:
        return torch.where(self.least_weight.isnan(), theta, (_STARTING_PRECISION / self.least_weight).log())
