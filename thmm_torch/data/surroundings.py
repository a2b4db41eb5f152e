"""The sources behind a fit's exposure, and the exposure that other timings or placings of them would have given."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.data.dataset import Exposures
from thmm_torch.data.exposure import NO_SOURCE, ExposureScale
from thmm_torch.geometry.changes import Change
from thmm_torch.geometry.scene import HEADING, Scene
from thmm_torch.geometry.tensors import TorchBackend
from thmm_torch.reading.table import read_table

# Round distances from 1 m to 700 km. They owe nothing to the data, so a test over them stays exact.
RADII_KM = np.outer(10.0 ** np.arange(-3, 3), [1, 1.5, 2, 3, 5, 7]).ravel().round(4)
_ROWS_AT_ONCE = 1_000_000  # of all draws, where nothing is gained by more
_MOST_ROWS_KEPT = 20_000_000  # about 200 MB
_BATCHES_WORTH_KEEPING = 4  # with room for fewer, working ahead would cost memory and save no time


class Redrawn(NamedTuple):
    """The exposure under changed sources. Each array is [rows], in fitting order."""

    value: Tensor  # scaled
    group: Tensor  # int8
    heading: Tensor | None

    def to(self, device: torch.device) -> "Redrawn":
        return Redrawn(
            self.value.to(device),
            self.group.to(device),
            self.heading if self.heading is None else self.heading.to(device),
        )


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The sources around a fit's rows. Names of columns are the scene's, whatever the table calls them."""

    scene: Scene  # its rows are in fitting order
    distance: str  # the column that the threshold is in
    units_a_km: float
    by: str | None  # the column that gives the groups, if the sources do
    group_of_row: np.ndarray | None  # [rows] the groups, if they do not
    heading_stream: str | None  # the stream that is the heading from the source
    objection: str  # why a changed source would not give all that the model takes from it
    lacks_rows: bool = False  # whether rows were removed by their distance from sources that have a timetable
    # The tests of several groups share their draws, and the exposures that those give while there is room.
    drawn: dict[tuple, list[Change]] = field(default_factory=dict)
    of_zones: dict[int, Any] = field(default_factory=dict)  # what each zone's tests share
    _kept: dict[Change, Redrawn] = field(default_factory=dict)
    _rows_within: dict[Change | None, np.ndarray] = field(default_factory=dict)

    def rows_within(self, changes: Sequence[Change | None], device: torch.device) -> np.ndarray:
        """Count the rows [changes, radii] within each of `RADII_KM`. A draw of the test is not measured again."""
        if None in changes and None not in self._rows_within:
            self._count([None], torch.tensor(self.scene.measure([self.distance]).to_numpy().T))
        new = [change for change in changes if change not in self._rows_within]
        at_once = max(4 * _ROWS_AT_ONCE // len(self.scene), 1)
        for some in (new[first : first + at_once] for first in range(0, len(new), at_once)):
            self._count(some, self.scene.measure_each([self.distance], some, TorchBackend(device))[self.distance])
        return np.array([self._rows_within[change] for change in changes])

    def _count(self, changes: Sequence[Change | None], km: Tensor) -> None:
        ring = torch.bucketize(km.nan_to_num(torch.inf), km.new_tensor(RADII_KM))
        counts = ring.new_zeros(len(km), len(RADII_KM) + 1).scatter_add_(1, ring, ring.new_ones(()).expand_as(ring))
        self._rows_within.update(zip(changes, counts.cumsum(1)[:, :-1].cpu().numpy(), strict=True))

    def borrowed(self, rows: Tensor) -> Exposures | None:
        """Give the exposures when each row takes the sources of `rows` [samples, rows], unless they are those rows'."""
        return None

    def redrawn(
        self, changes: Sequence[Change], scale: ExposureScale, device: torch.device, later: Sequence[Change] = ()
    ) -> list[Redrawn]:
        """Work out the exposure after each change, all at once on a device.

        Changes that will be wanted `later` come along if there is room, since the more there are, the less each costs.
        """
        found = {change: self._kept[change] for change in changes if change in self._kept}
        if new := [change for change in dict.fromkeys(changes) if change not in found]:
            room = _MOST_ROWS_KEPT // len(self.scene) - len(self._kept)
            if room >= _BATCHES_WORTH_KEEPING * len(new):
                new = list(dict.fromkeys([*new, *later]))[:room]
            found.update(zip(new, self._work_out(new, scale, device), strict=True))
            if len(new) <= room:
                self._kept.update(found)
        if len(scale.groups) == 1:  # no other test will want them
            for change in changes:
                self._kept.pop(change, None)
        return [found[change].to(device) for change in changes]

    def _work_out(self, changes: Sequence[Change], scale: ExposureScale, device: torch.device) -> list[Redrawn]:
        wanted = [self.distance, *filter(None, [self.by, self.heading_stream and HEADING])]
        columns = self.scene.measure_each(wanted, changes, TorchBackend(device))
        at_once = max(_ROWS_AT_ONCE // len(self.scene), 1)
        # Made at once, since small lasting tensors between the large passing ones would keep memory from being freed.
        groups = torch.empty(len(changes), len(self.scene), dtype=torch.int8, device=device)
        for some in (slice(first, first + at_once) for first in range(0, len(changes), at_once)):
            km = columns[self.distance][some]
            self._count(changes[some], km)
            if self.by is None:
                group = torch.tensor(self.group_of_row, device=device)
            else:
                group = _groups(columns[self.by][some], scale.groups).to(device)
            group = torch.where(km.isnan(), NO_SOURCE, group)
            # A source may now be further than any was, which is as far as the scale goes.
            value = scale.in_groups(km * self.units_a_km, group.clamp(min=0)).clamp_(min=0).masked_fill_(group < 0, 0.0)
            km.copy_(value)  # in place, to save memory
            groups[some] = group
        headings = columns[HEADING] if self.heading_stream else [None] * len(changes)
        return list(map(Redrawn, columns[self.distance], groups, headings))


def _groups(labels: Tensor | np.ndarray, groups: list[str]) -> Tensor:
    """Number labels, or flags of 0 and 1. One that the data never met has no threshold, and so counts as no source."""
    distinct: Sequence[object]
    if isinstance(labels, Tensor):
        codes = labels.nan_to_num(-1).long()
        distinct = [0.0, 1.0]
    else:
        flat, distinct = pd.factorize(labels.ravel())
        codes = torch.from_numpy(flat.reshape(labels.shape)).long()
    numbers = [groups.index(text) if (text := _spelt(label)) in groups else NO_SOURCE for label in distinct]
    return codes.new_tensor([NO_SOURCE, *numbers]).take(codes + 1)


@lru_cache(10_000)
def _spelt(label: object) -> str:
    """Spell a label as the reader does, to which 1.0 is "1"."""
    return read_table(pd.DataFrame({"label": [label]})).text("label")[0]
