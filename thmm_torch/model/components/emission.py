"""The state-dependent distribution of one stream.

In state j and regime r, each of the family's parameters is

    link(parameter[t]) = intercept[r, j] + covariates[t] . slopes[j]

and the regimes share the intercept unless the threshold affects that parameter.
"""

from collections.abc import Collection, Hashable, Mapping

import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset
from thmm_torch.data.predictor import Predictor
from thmm_torch.model import tracing
from thmm_torch.model.blocks import DISTURBED, Block, Parameters, Regression, Role, in_regime
from thmm_torch.model.components.base import Component, along_last_axis
from thmm_torch.model.components.linear import LinearPredictor
from thmm_torch.model.families import Family
from thmm_torch.model.families.base import ANGLE
from thmm_torch.model.tracing import Symbol

# An observation tells about this much of a log mean or a log shape.
_INFORMATION_A_ROW = 2.0
_NARROWEST_STATE = 1e-3  # a state whose `relative_spread` is less has collapsed onto one value
# Of log kappa or logit rho: a concentration under the first is moved up to the second.
_NEARLY_UNIFORM = -3.0
_SLIGHTLY_CONCENTRATED = -2.0


class Emission(Component):
    def __init__(
        self, stream: str, family: Family, states: int, designs: Mapping[str, Predictor], affected: Collection[str]
    ) -> None:
        """Set up a stream. `designs` is by formula, and `affected` names the parameters that the regime changes."""
        super().__init__()
        self.stream = stream
        self.family = family
        self.states = states
        self.affected = affected
        self.links = dict(family.parameters())
        self.designs = {name: designs[text] for name, text in family.formulas.items() if not designs[text].is_empty}
        self._linear = {
            name: LinearPredictor(self.block_name(name), design, self._labels(name), Role.EMISSION)
            for name, design in self.designs.items()
        }
        # Then the log density is a sum of fixed features times weights, which kernels compute themselves.
        self.is_linear = family.is_linear and not self.designs

    def block_name(self, parameter: str) -> str:
        return f"{self.stream}.{parameter}"

    def _slopes(self, parameter: str) -> str | None:
        return self._linear[parameter].slopes if parameter in self._linear else None

    def _labels(self, parameter: str) -> list[str]:
        return [f"{self.block_name(parameter)}.{state + 1}" for state in range(self.states)]

    def linear_predictors(self) -> list[LinearPredictor]:
        return list(self._linear.values())

    def blocks(self) -> list[Block]:
        blocks = []
        for parameter in self.links:
            intercepts = Block.of(self.block_name(parameter), Role.EMISSION, self._labels(parameter))
            blocks.append(intercepts)
            if linear := self._linear.get(parameter):
                blocks += [linear.slope_block(), *linear.smoothing_blocks()]
            if parameter in self.affected:
                blocks.append(intercepts.disturbed())
        return blocks

    def regressions(self) -> list[Regression]:
        return [
            Regression(prefix + self.block_name(name), self._slopes(name), self.designs.get(name), link)
            for name, link in self.links.items()
            for prefix in ("", DISTURBED)[: 1 + (name in self.affected)]
        ]

    def information(self, rows: int, tracks: int) -> dict[str, float]:
        return {
            block.name: _INFORMATION_A_ROW * rows / self.states
            for block in self.blocks()
            if block.role == Role.EMISSION and not block.baseline
        }

    def revived(self, parameters: Parameters) -> Parameters:
        """Raise the concentration of angles that are nearly uniform.

        It lies at minus infinity on its link, where a response has no gradient.
        """
        names = [self.block_name(name) for name in self.affected if self.family.support is ANGLE and name != "mean"]
        return {
            name: parameters[name].masked_fill(parameters[name] < _NEARLY_UNIFORM, _SLIGHTLY_CONCENTRATED)
            for name in (*names, *(DISTURBED + name for name in names))
        }

    def reordered(self, parameters: Parameters, order: Tensor) -> Parameters:
        blocks = [*self.blocks(), *(block for linear in self._linear.values() for block in linear.effect_blocks())]
        return along_last_axis(
            {block.name: parameters[block.name] for block in blocks if block.name in parameters}, order
        )

    def starting_values(self, x: Tensor, weight: Tensor) -> Parameters:
        """Start from observations [rows] and how much each stands for each state [fits, N, rows]."""
        estimates = self.family.estimate(x, weight / weight.sum(-1, keepdim=True))
        return {self.block_name(name): link.to_working(estimates[name]) for name, link in self.links.items()}

    def _intercepts(self, parameters: Parameters, parameter: str, regimes: int) -> Tensor:
        """One parameter's intercepts, as [fits, regimes, N]."""
        name = self.block_name(parameter)
        if regimes == 1:
            return parameters[name][:, None]
        return torch.stack([in_regime(parameters, name, regime) for regime in range(regimes)], 1)

    def natural(self, parameters: Parameters, regimes: int = 1) -> dict[str, Tensor]:
        """The family's parameters, each [fits, regimes, N], with any covariates at their means."""
        return {name: link.to_natural(self._intercepts(parameters, name, regimes)) for name, link in self.links.items()}

    def weights(self, parameters: Parameters, regimes: int) -> list[Tensor]:
        """Give a linear family's weights, each [fits, regimes, N]; or [fits, N] for one regime, which is quicker."""
        if regimes > 1:
            return self.family.weights(**self.natural(parameters, regimes))
        natural = {name: link.to_natural(parameters[self.block_name(name)]) for name, link in self.links.items()}
        return self.family.weights(**natural)

    def natural_by_row(self, parameters: Parameters, data: Dataset, regimes: int = 1) -> dict[str, Tensor]:
        """The family's parameters on each row, each [fits, regimes, rows or 1, N]."""
        natural = {}
        for name, link in self.links.items():
            working = self._intercepts(parameters, name, regimes)[:, :, None]
            if linear := self._linear.get(name):
                common, by_animal = data.designs[linear.design.formula].tensor_split([len(linear.design.names)], 1)
                working = working + (common @ parameters[linear.slopes])[:, None]
                if linear.design.effects:
                    effects = linear.effects_of(parameters, data.fitted_animal[data.tracks.track_of_row])
                    working = working + (effects * by_animal[..., None]).sum(2)[:, None]
            natural[name] = link.to_natural(working)
        return natural

    def features(self, x: Tensor) -> Tensor:
        """The features [samples, rows, F] of observations [samples, rows], and 0 where they are missing."""
        present = ~x.isnan()
        return torch.stack(self.family.features(x.where(present, self.family.harmless)), -1) * present[..., None]

    def log_density(self, parameters: Parameters, x: Tensor, data: Dataset, regimes: int) -> Tensor:
        """The log density [fits, regimes, rows, N] of observations [fits or 1, rows], and 0 where they are missing."""
        x = x[:, None, :, None]
        present = ~x.isnan()
        natural = self.natural_by_row(parameters, data, regimes)
        return self.family.log_density(x.where(present, self.family.harmless), **natural).where(present, 0.0)

    def symbolic_log_density(self) -> Symbol:
        """Trace `log_density` for one state and row, of the inputs from `data_inputs` and `parameter_inputs`."""
        if any(design.effects for design in self.designs.values()):
            raise tracing.Untraceable
        natural = {}
        for name, link in self.links.items():
            working = tracing.parameter((self.stream, name, 0))
            for term in range(len(self.designs[name].names) if name in self.designs else 0):
                covariate = tracing.data((self.designs[name].formula, term))
                working = working + covariate * tracing.parameter((self.stream, name, 1 + term))
            natural[name] = link.to_natural(working)  # type: ignore[arg-type]
        x = tracing.data((self.stream, "x"))
        present = tracing.data((self.stream, "present"))
        return self.family.log_density(x, **natural) * present  # type: ignore[arg-type]

    def data_inputs(self, x: Tensor, data: Dataset) -> dict[Hashable, Tensor]:
        """The data that the traced density reads, each [samples or 1, rows]."""
        present = ~x.isnan()
        inputs: dict[Hashable, Tensor] = {
            (self.stream, "x"): x.where(present, self.family.harmless),
            (self.stream, "present"): present.to(x.dtype),
        }
        for design in self.designs.values():
            inputs |= {(design.formula, k): column[None] for k, column in enumerate(data.designs[design.formula].T)}
        return inputs

    def parameter_inputs(self, parameters: Parameters, regimes: int) -> dict[Hashable, Tensor]:
        """The parameters that the traced density reads, each [fits, regimes, N]."""
        inputs: dict[Hashable, Tensor] = {}
        for name in self.links:
            coefficients = [self._intercepts(parameters, name, regimes)]
            if block := self._slopes(name):
                coefficients += parameters[block][:, :, None].expand(-1, -1, regimes, -1).unbind(1)
            inputs |= {(self.stream, name, k): x for k, x in enumerate(coefficients)}
        return inputs

    def collapsed(self, parameters: Parameters) -> Tensor:
        """Mark the states [fits, N] that have shrunk onto one value, so that the likelihood has no bound."""
        width = self.family.relative_spread(**self.natural(parameters, 2 if self.affected else 1))
        return ~(width > _NARROWEST_STATE).all(1)
