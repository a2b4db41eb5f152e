"""Where each block of parameters lies in a fit's flat vector. No other module knows.

The plain HMM's blocks come first, then the disturbed regime's, then the gate's. Saved studies rely on that order.
"""

from collections.abc import Iterable, Mapping
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from thmm_torch.model.blocks import Block, Parameters, Regression, Role


class Layout(nn.Module):
    roles: Tensor  # [P]
    is_disturbed: Tensor  # [P] whether the parameter belongs to the disturbed regime alone
    is_replaced: Tensor  # [P] whether it is a baseline parameter that the disturbed regime replaces
    baseline_index: Tensor  # [P] the parameter that each replaces, or else itself
    group: Tensor  # [P] the group whose response it describes, or -1

    def __init__(self, blocks: Iterable[Block]) -> None:
        super().__init__()
        ordered = sorted(blocks, key=lambda block: (block.role.is_of_the_gate, block.baseline is not None))
        self.blocks = {block.name: block for block in ordered}
        self._sizes = [block.labels.size for block in ordered]
        ends = list(accumulate(self._sizes))
        self._slices = {b.name: slice(end - b.labels.size, end) for b, end in zip(ordered, ends, strict=True)}
        self.names: list[str] = [label for block in ordered for label in block.labels.flat]
        self.size = len(self.names)
        baseline_index = np.array(
            [k for block in ordered for k in self.indices(block.baseline or block.name).flat], dtype=np.int64
        )
        is_disturbed = baseline_index != np.arange(self.size)
        buffers = {
            "roles": np.array([block.role for block in ordered for _ in block.labels.flat], dtype=np.int64),
            "is_disturbed": is_disturbed,
            "is_replaced": np.isin(np.arange(self.size), baseline_index[is_disturbed]),
            "baseline_index": baseline_index,
            "group": np.array([block.group for block in ordered for _ in block.labels.flat], dtype=np.int64),
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.from_numpy(values), persistent=False)

    def __contains__(self, name: str) -> bool:
        return name in self.blocks

    def unpack(self, theta: Tensor) -> Parameters:
        """Split parameters [..., P] into their blocks, as views."""
        parts = zip(self.blocks.values(), theta.split_with_sizes(self._sizes, -1) if self.blocks else (), strict=True)
        return {b.name: part if b.labels.ndim == 1 else part.unflatten(-1, b.labels.shape) for b, part in parts}

    def get(self, theta: Tensor, name: str) -> Tensor:
        part = theta[..., self._slices[name]]
        shape = self.blocks[name].labels.shape
        return part if len(shape) == 1 else part.unflatten(-1, shape)

    def alone(self, name: str, values: Tensor) -> Tensor:
        """Return [fits, P] that is 0 but for one block."""
        part = self._slices[name]
        return torch.constant_pad_nd(values.flatten(1), (part.start, self.size - part.stop))

    def put(self, theta: Tensor, values: Mapping[str, Tensor | float]) -> Tensor:
        """A copy of [fits, P] with some blocks replaced."""
        result = theta.clone()
        for name, value in values.items():
            self.get(result, name)[...] = value
        return result

    def adopt(self, theta: Tensor, source: "Layout") -> Tensor:
        """Put fits of a related model in this layout. A disturbed block that they lack is the baseline's;
        another is 0.
        """
        theirs = source.unpack(theta)
        origins = {name: name if name in theirs else block.baseline for name, block in self.blocks.items()}
        values = {name: theirs[origin] for name, origin in origins.items() if origin in theirs}
        return self.put(theta.new_zeros(len(theta), self.size), values)

    def index_in(self, source: "Layout") -> Tensor:
        """Say where [P] `adopt` finds each parameter in the source, with 0 for those that it does not."""
        return self.adopt(torch.arange(source.size, device=self.roles.device)[None], source)[0]

    def having(self, *roles: Role) -> Tensor:
        """Mark the parameters [P] that have one of these roles."""
        return torch.stack([self.roles == role.value for role in roles]).any(0)

    @property
    def is_of_the_gate(self) -> Tensor:
        """Mark the gate's parameters [P]."""
        return self.roles >= Role.THRESHOLD.value

    def is_in_use(self, on: Tensor) -> Tensor:
        """Mark [fits, P] all but the parameters of the groups that are not `on` [fits, G]."""
        return pad(on, (1, 0), value=True).index_select(1, self.group + 1)

    def mask(self, *names: str) -> Tensor:
        """Mark the parameters [P] of the named blocks."""
        return self.put(torch.zeros_like(self.is_disturbed)[None], dict.fromkeys(names, True))[0]

    def indices(self, name: str) -> np.ndarray:
        """The places of a block's parameters in the vector, in the block's shape."""
        part = self._slices[name]
        return np.arange(part.start, part.stop).reshape(self.blocks[name].labels.shape)

    def by_name(self, values: Iterable[float]) -> dict[str, dict[str, float]]:
        """One fit, by block and then by parameter."""
        flat = list(values)
        return {
            name: dict(zip(b.labels.flat, flat[self._slices[name]], strict=True)) for name, b in self.blocks.items()
        }

    def from_names(self, named: Mapping[str, Mapping[str, float]]) -> list[float]:
        """The inverse of `by_name`, in whatever order the keys are."""
        given = {name: set(values) for name, values in named.items()}
        own = {name: set(block.labels.flat) for name, block in self.blocks.items()}
        if given != own:
            raise ValueError("its parameters do not match its model")
        return [named[name][label] for name, block in self.blocks.items() for label in block.labels.flat]

    def to_user_units(self, regressions: Iterable[Regression]) -> tuple[np.ndarray, np.ndarray]:
        """Give the map `matrix @ theta + offset` to coefficients of unscaled covariates, on the scale of their link."""
        matrix = np.eye(self.size)
        offset = np.zeros(self.size)
        for intercept_block, slope_block, design, link in regressions:
            intercepts = self.indices(intercept_block).ravel()
            matrix[intercepts, intercepts] = link.unit
            offset[intercepts] = link.origin
            if slope_block is None or design is None:
                continue
            ordinary = design.ordinary
            unscale = link.unit * ordinary.rotation / ordinary.sd[:, None]
            for intercept, slopes in zip(intercepts, self.indices(slope_block)[: len(ordinary.names)].T, strict=True):
                matrix[np.ix_(slopes, slopes)] = unscale
                matrix[intercept, slopes] = -ordinary.centre @ unscale
        return matrix, offset
