"""All streams together, in the forms that a kernel takes: features and weights, an expression, or whole densities."""

from collections.abc import Iterable
from contextlib import suppress

import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset
from thmm_torch.kernels.contract import NEVER, of_sample
from thmm_torch.kernels.expression import Expression
from thmm_torch.model import tracing
from thmm_torch.model.blocks import Parameters
from thmm_torch.model.components.emission import Emission
from thmm_torch.model.spec import ModelSpec


class ObservationModel:
    """Turns all streams into a kernel's inputs.

    Linear families go in as weights. The others go in as an expression, or as densities if they cannot be traced.
    """

    def __init__(self, spec: ModelSpec, emissions: Iterable[Emission], regimes: int) -> None:
        self.states = spec.states
        self.known_states = spec.known_states
        self.regimes = regimes
        self._linear = [emission for emission in emissions if emission.is_linear]
        others = [emission for emission in emissions if not emission.is_linear]
        symbols = {}
        for emission in others:
            # A user's family may do anything that torch can.
            with suppress(tracing.Untraceable, AttributeError, TypeError, ValueError):
                symbol = emission.symbolic_log_density()
                tracing.split(symbol)
                symbols[emission] = symbol
        self._traced = list(symbols)
        self._precomputed = [emission for emission in others if emission not in symbols]
        self._trace = tracing.Traced(Expression(), [], [])
        if symbols:
            first, *rest = symbols.values()
            self._trace = tracing.split(sum(rest, first))
        self.expression = self._trace.expression
        self.precomputes = bool(self._precomputed)

    def features(self, data: Dataset) -> Tensor:
        """The features of the observations, as [samples or 1, rows, F]."""
        shape = max(map(len, data.observations.values())), data.tracks.rows
        columns = [
            data.floor.new_zeros(*shape, 0),
            *(part.features(data.observations[part.stream]) for part in self._linear),
        ]
        if self.known_states:
            known = data.observations[self.known_states][..., None]
            columns.append((known == torch.arange(self.states, device=data.device)).to(known.dtype))
        inputs = {
            key: x for part in self._traced for key, x in part.data_inputs(data.observations[part.stream], data).items()
        }
        columns += [column.expand(shape)[..., None] for column in tracing.in_torch(self._trace.features, inputs)]
        # Streams differ in their samples where only one, such as a heading from the source, has been redrawn.
        return torch.cat([column.expand(*shape, -1) for column in columns], -1)

    def terms(self, parameters: Parameters, data: Dataset, sample: Tensor) -> tuple[Tensor, Tensor]:
        """A kernel's weights and log densities."""
        fits = len(sample)
        regimes = self.regimes
        n = self.states
        linear = [weight for part in self._linear for weight in part.weights(parameters, regimes)]
        columns = [torch.stack(linear, -1).view(fits, regimes, n, len(linear))] if linear else []
        if self.known_states:
            other_states = 1 - torch.eye(n, dtype=data.floor.dtype, device=data.device)
            columns.append((other_states * NEVER).expand(fits, regimes, n, n))
        inputs = {key: x for part in self._traced for key, x in part.parameter_inputs(parameters, regimes).items()}
        if traced := tracing.in_torch(self._trace.weights, inputs):
            columns.append(torch.stack(traced, -1))
        first, *others = columns or [data.floor.new_zeros(fits, regimes, n, 0)]
        densities = [
            part.log_density(parameters, of_sample(data.observations[part.stream], sample), data, regimes)
            for part in self._precomputed
        ]
        return (
            torch.cat(columns, -1) if others else first,
            sum(densities[1:], densities[0]) if densities else data.floor.new_zeros(fits, regimes, 0, n),
        )
