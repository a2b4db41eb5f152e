"""A table as tensors, with rows in fitting order."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from thmm_torch.data.tracks import Tracks


@dataclass(frozen=True, eq=False)
class Dataset:
    """One design with one or more samples: sets of observations, or weightings of the tracks."""

    tracks: Tracks
    observations: dict[str, Tensor]  # by stream: [samples or 1, rows], NaN where missing
    designs: dict[str, Tensor]  # by formula: [rows, terms], scaled
    exposure: Tensor  # [rows], scaled
    group: Tensor  # [rows] int64, -1 with no source in range
    floor: Tensor  # [groups]: at or under this exposure a row is forced to baseline
    track_weights: Tensor  # [samples or 1, tracks]

    @property
    def samples(self) -> int:
        return max(len(self.track_weights), *map(len, self.observations.values()))

    @property
    def device(self) -> torch.device:
        return self.exposure.device

    @property
    def open_group(self) -> Tensor:
        """[rows] the group, or -1 on rows that are baseline whatever the threshold."""
        if not len(self.floor):
            return self.group
        return torch.where(self.exposure > self.floor[self.group], self.group, -1)

    def with_observations(self, observations: dict[str, Tensor]) -> "Dataset":
        return replace(self, observations=observations)

    def with_floor(self, floor: Tensor) -> "Dataset":
        return replace(self, floor=floor)

    def to(self, device: torch.device) -> "Dataset":
        return Dataset(
            self.tracks.to(device),
            {name: tensor.to(device) for name, tensor in self.observations.items()},
            {name: tensor.to(device) for name, tensor in self.designs.items()},
            *(tensor.to(device) for tensor in (self.exposure, self.group, self.floor, self.track_weights)),
        )
