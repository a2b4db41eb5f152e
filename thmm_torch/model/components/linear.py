"""What the transitions and an emission parameter have in common: a formula's coefficients for each of some outputs.

An output is a move or a state. Each smooth and random effect has, for each output, its own smoothing parameter.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from thmm_torch.data.predictor import Predictor
from thmm_torch.model.blocks import Block, Parameters, Role


class LinearPredictor(NamedTuple):
    name: str  # which its blocks' names begin with
    design: Predictor
    outputs: list[str]
    role: Role

    @property
    def slopes(self) -> str:
        return f"{self.name}.slopes"

    @property
    def log_lambda(self) -> str:
        """The name of the block of smoothing parameters, which is [smooths + effects, outputs]."""
        return f"{self.name}.log_lambda"

    @property
    def effects(self) -> str:
        """The name of the block of random effects, which is [effects, outputs] for each animal.

        These lie outside theta, so that it does not grow with the animals.
        """
        return f"{self.name}.effects"

    @property
    def penalised_terms(self) -> list[str]:
        return [term.label for term in self.design.penalised]

    def _block(self, name: str, role: Role, terms: list[str]) -> Block:
        labels = [f"{output}.{term}" for term in terms for output in self.outputs]
        return Block(name, role, np.array(labels, dtype=object).reshape(len(terms), len(self.outputs)))

    def slope_block(self) -> Block:
        return self._block(self.slopes, self.role, self.design.names)

    def smoothing_blocks(self) -> list[Block]:
        terms = [f"{term}.log_lambda" for term in self.penalised_terms]
        return [self._block(self.log_lambda, Role.SMOOTHING, terms)] if terms else []

    def effect_blocks(self) -> list[Block]:
        terms = [effect.label for effect in self.design.effects]
        return [self._block(self.effects, self.role, terms)] if terms else []

    def effects_of(self, parameters: Parameters, fitted_animal: Tensor) -> Tensor:
        """Pick the random effects [fits, tracks or rows, effects, outputs] of some animals.

        An animal that was not fitted has the population's, which are 0.
        """
        return pad(parameters[self.effects], (0, 0, 0, 0, 0, 1)).index_select(1, fitted_animal)
