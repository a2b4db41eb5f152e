"""A user's own `nn.Module` as the gate or the transitions. It maps a `Batch` to logits for every row."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from thmm_torch.data.dataset import Dataset, Exposures
from thmm_torch.errors import InputError
from thmm_torch.kernels.contract import Terms
from thmm_torch.model.blocks import Block, Parameters
from thmm_torch.model.components.base import Component
from thmm_torch.model.components.gate import StepGate
from thmm_torch.model.penalties import Penalty


class NetworkGate(StepGate):
    """A gate whose logit of nu is a network's output. It has no threshold, and no parameter in theta."""

    gives_chances = True
    gives_logits = True

    def __init__(self, network: nn.Module) -> None:
        Component.__init__(self)
        self.network = network
        self.groups = ["all"]

    def blocks(self) -> list[Block]:
        return []

    def penalties(self) -> list[Penalty]:
        return []

    def completed(self, data: Dataset) -> Dataset:
        """Leave the gate open on every row."""
        value, group = data.exposures
        exposures = Exposures(torch.ones_like(value), torch.zeros_like(group))
        return replace(data, exposures=exposures, floor=data.floor.new_zeros(1))

    def beta_and_sharpness(self, parameters: Parameters, sharpness: Tensor) -> tuple[Tensor, Tensor]:
        unused = torch.ones_like(sharpness)[:, None]
        return unused, unused

    def logits(self, parameters: Parameters, data: Dataset) -> Tensor:
        """Give the logits that the module has put in the data, after running the network."""
        assert data.gate_data is not None
        return data.gate_data.tensors()[0]

    def random_values(self, data: Dataset, count: int, rng: np.random.Generator) -> Parameters:
        return {}


def logits_by_row(option: str, logits: Tensor, shape: tuple[int, ...], fits: int, cells: Tensor) -> Tensor:
    """Check that a network gave `shape`, [tracks, T, ...], and pick out the real rows [fits or 1, rows, ...]."""
    allowed = shape, (1, *shape), (fits, *shape)
    if not isinstance(logits, Tensor) or logits.shape not in allowed:
        given = list(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
        raise InputError(
            f"The network in {option}= returned {given}. Return logits {list(shape)}, or {[fits, *shape]}."
        )
    return logits.reshape(-1, shape[0] * shape[1], *shape[2:]).index_select(1, cells)


def with_transition_logits(terms: Terms, logits: Tensor) -> Terms:
    """Add logits [fits or 1, rows, N, N] to both regimes' intercepts, with staying as their reference."""
    against_staying = logits - logits.diagonal(0, -2, -1)[..., None]
    return terms._replace(intercepts=terms.intercepts[:, :, None] + against_staying[:, None])
