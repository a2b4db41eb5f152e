"""A table as tensors, with rows in fitting order."""

from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.timeline import Timeline
from thmm_torch.data.tracks import Tracks


class GateData(Protocol):
    """What one kind of gate reads beside the exposure. Nothing else looks inside it."""

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> Self: ...

    def take(self, rows: Tensor, timeline: Timeline) -> Self:
        """Keep, repeat or reorder the rows, which then have this timeline."""

    def tensors(self) -> list[Tensor]: ...


class ByRow(NamedTuple):
    """A gate's data that are one number a row."""

    values: Tensor  # [samples or 1, rows]

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> "ByRow":
        return ByRow(self.values.to(device, dtype))

    def take(self, rows: Tensor, timeline: Timeline) -> "ByRow":
        return ByRow(self.values[:, rows])

    def tensors(self) -> list[Tensor]:
        return [self.values]


class Exposures(NamedTuple):
    """One or more series of the threshold covariate: the real one, its shifts, or its lingering forms."""

    value: Tensor  # [exposures, rows], scaled
    group: Tensor  # [exposures, rows] int64, or NO_SOURCE or UNKNOWN, which are negative

    def open_group(self, floor: Tensor) -> Tensor:
        """The group, or -1 on rows that are baseline whatever the threshold, as [exposures, rows]."""
        if not len(floor):
            return self.group
        by_group = ((self.group == g) & (self.value > least) for g, least in enumerate(floor))
        return self.group.where(reduce(or_, by_group), -1)


@dataclass(frozen=True, eq=False)
class Dataset:
    """One design with one or more samples. A sample may have its own observations, track weights or exposure."""

    tracks: Tracks
    timeline: Timeline
    observations: dict[str, Tensor]  # by stream: [samples or 1, rows], NaN where missing
    designs: dict[str, Tensor]  # by formula: [rows, terms], scaled
    exposures: Exposures  # one, or one a sample
    floor: Tensor  # [groups]: at or under this exposure a row is forced to baseline
    track_weights: Tensor  # [samples or 1, tracks]
    fitted_animal: Tensor  # [tracks] whose random effects each takes; one past the last for an animal that has none
    gate_data: GateData | None = None

    @property
    def samples(self) -> int:
        return max(len(self.track_weights), len(self.exposures.value), *map(len, self.observations.values()))

    @property
    def device(self) -> torch.device:
        return self.floor.device

    def to(self, device: torch.device, dtype: torch.dtype | None = None) -> "Dataset":
        """Move the tensors, and cast those that hold floating-point numbers."""
        return Dataset(
            self.tracks.to(device),
            self.timeline,
            {name: tensor.to(device, dtype) for name, tensor in self.observations.items()},
            {name: tensor.to(device, dtype) for name, tensor in self.designs.items()},
            Exposures(self.exposures.value.to(device, dtype), self.exposures.group.to(device)),
            self.floor.to(device, dtype),
            self.track_weights.to(device, dtype),
            self.fitted_animal.to(device),
            self.gate_data and self.gate_data.to(device, dtype),
        )

    def of_tags(self, tracks_of_tag: list[np.ndarray]) -> "Dataset":
        """Keep or repeat some tracks, listed by tag. Each tag is an animal of its own, even if it is a copy."""
        starts = self.tracks.starts
        lengths = self.tracks.lengths
        tracks = np.concatenate(tracks_of_tag)
        positions = np.concatenate([np.arange(starts[k], starts[k + 1]) for k in tracks])
        tag = np.repeat(np.arange(len(tracks_of_tag)), [lengths[of_tag].sum() for of_tag in tracks_of_tag])
        rows = torch.from_numpy(positions).to(self.device)
        timeline = self.timeline.take(positions, tag)
        return Dataset(
            Tracks.of_lengths(lengths[tracks]).to(self.device),
            timeline,
            {name: values[:, rows] for name, values in self.observations.items()},
            {name: values[rows] for name, values in self.designs.items()},
            Exposures(*(values[:, rows] for values in self.exposures)),
            self.floor,
            self.track_weights.new_ones(1, len(tracks)),
            self.fitted_animal[torch.from_numpy(tracks).to(self.device)],
            self.gate_data and self.gate_data.take(rows, timeline),
        )
