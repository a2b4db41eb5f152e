"""The sources that an animal could meet on each row, as tensors on a flat map."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.errors import InputError
from thmm_torch.forecast.ground import as_tensor
from thmm_torch.forecast.tagged import Tagged
from thmm_torch.geometry.fixed import Fixed
from thmm_torch.geometry.traffic import LONGEST_HALF_WINDOW, Traffic
from thmm_torch.geometry.windows import Windows

_ROAMING = 1.3  # a simulated animal is taken to stray at most this much further than the real one did
_MOST_PAIRS = 5_000_000  # of a row and a leg, for one plan; about 300 MB
_ROWS_AT_ONCE = 2000
NOT_MAPPED = -1

# Given a traffic, some of its legs, the row of each and whether it is approaching, it gives the radius's terms.
TermsOf = Callable[[Traffic, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class CannotMove(InputError):
    """Why the animals of a fit cannot be set moving."""


class Nearby(NamedTuple):
    """Pairs of a row and a source's straight leg. Each ends in the axis [pairs], and times are steps from the row's."""

    slot: Tensor  # the animal, or the row, whose place it is set against
    start: Tensor
    end: Tensor
    source: Tensor  # [2, pairs] where it is, or would be, at time 0
    velocity: Tensor  # [2, pairs]
    terms: Tensor  # [K, pairs] of its radius
    side: Tensor  # 1 if the pair counts only while the source approaches, -1 only after that, and else 0
    mapped: Tensor  # the map of nearest points that takes the place of `source`, or NOT_MAPPED

    @classmethod
    def join(cls, parts: "list[Nearby]") -> "Nearby":
        return cls(*(torch.cat(columns, -1) for columns in zip(*parts, strict=True)))

    def select(self, which: Tensor | slice) -> "Nearby":
        return Nearby(*(values[..., which] for values in self))

    def to(self, device: torch.device) -> "Nearby":
        return Nearby(*(values.to(device) for values in self))


class Finder(NamedTuple):
    """Pairs one zone's sources with rows. A pair's slot is its row."""

    tagged: Tagged
    traffic: Traffic
    terms_of: TermsOf
    splits_at_abeam: bool  # whether the radius depends on `approaching`
    half_window: float  # the most steps that a row's exposure reaches on each side

    def on_the_tracks(self, radius_km: float) -> Nearby:
        """Find what the real animals could meet, if they waited at each fix."""
        windows = self.tagged.scene.windows
        windows = replace(windows, points=None, embedded=windows.embedded[[0, 1, 1]])
        rows = np.arange(len(windows))
        parts = [self._of_legs(*self._pairs(windows, rows, radius_km))]
        for kind in self.traffic.kinds:
            nearest = _nearest_points(kind, self.tagged, windows.embedded[windows.middle])
            pairs = self._of_legs(rows, np.full(len(rows), kind.outline.feature[0]))
            parts.append(pairs._replace(source=nearest.repeat(1, len(pairs.slot) // len(rows))))
        return Nearby.join(parts)

    def in_the_ranges(self, radius_km: float, first_map: int) -> tuple[Nearby, list[Tensor]]:
        """Find what they could meet anywhere in their ranges, and a map [2, cells] for each kind of lasting source."""
        tagged = self.tagged
        windows = self.tagged.scene.windows
        known = tagged.scene.known
        middles = tagged.chart.embedded(tagged.mean_place)[tagged.animal[known]]
        at_home = replace(windows, points=None, embedded=np.broadcast_to(middles, windows.embedded.shape))
        simulated = np.flatnonzero(np.isin(known, tagged.row))
        found = []
        for animal in np.unique(tagged.animal[known[simulated]]):
            own = simulated[tagged.animal[known[simulated]] == animal]
            found.append(self._pairs(at_home, own, _ROAMING * tagged.from_mean_km[known[own]].max() + radius_km))
            _check_count(sum(len(row) for row, _ in found))
        parts = [self._of_legs(*np.hstack(found))]
        maps = []
        for number, kind in enumerate(self.traffic.kinds, first_map):
            maps.append(_nearest_points(kind, tagged, tagged.chart.embedded(tagged.grid.middles())))
            pairs = self._of_legs(simulated, np.full(len(simulated), kind.outline.feature[0]))
            parts.append(pairs._replace(mapped=torch.full_like(pairs.mapped, number)))
        return Nearby.join(parts), maps

    def _pairs(self, windows: Windows, rows: np.ndarray, reach_km: float) -> np.ndarray:
        """List [2, pairs] each row, as its window's number, with each leg that may come within reach during it."""
        legs = self.traffic.legs
        found = [np.zeros((2, 0), np.int64)]
        for part in np.array_split(rows, len(rows) // _ROWS_AT_ONCE + 1):
            for row, leg in self.traffic.pairs(windows.take(part), reach_km):
                row = part[row]
                found.append(np.stack([row, leg])[:, legs.end[leg] > legs.start[leg]])
            _check_count(sum(pairs.shape[1] for pairs in found))
        return np.hstack(found)

    def _of_legs(self, window: np.ndarray, leg: np.ndarray) -> Nearby:
        legs = self.traffic.legs
        step = self.traffic.step
        chart = self.tagged.chart
        side = np.zeros(len(leg))
        if self.splits_at_abeam:
            side = np.repeat([1.0, -1.0], len(leg))
            window = np.tile(window, 2)
            leg = np.tile(leg, 2)
        earliest, now, latest = self.tagged.scene.windows.times[:, window]
        start = ((np.maximum(legs.start[leg], earliest) - now) / step).clip(min=-self.half_window)
        end = ((np.minimum(legs.end[leg], latest) - now) / step).clip(max=self.half_window)
        duration = (legs.end[leg].astype(float) - legs.start[leg]).clip(min=1)  # a lone report may have none
        velocity = chart.vector(legs.move[leg]) * step / duration
        source = chart.place(legs.origin[leg]) + velocity * (now.astype(float) - legs.start[leg]) / step
        row = self.tagged.scene.known[window]
        terms = self.terms_of(self.traffic, leg, row, side > 0)
        host = torch.device("cpu")
        pairs = Nearby(
            slot=torch.from_numpy(row),
            start=torch.from_numpy(start).float(),
            end=torch.from_numpy(end).float(),
            source=as_tensor(source, host),
            velocity=as_tensor(velocity, host),
            terms=torch.from_numpy(terms.T.astype(np.float32)),
            side=torch.from_numpy(side).float(),
            mapped=torch.full((len(leg),), NOT_MAPPED),
        )
        return pairs if (start <= end).all() else pairs.select(torch.from_numpy(start <= end))


def half_window(is_instant: bool) -> float:
    return 0.0 if is_instant else LONGEST_HALF_WINDOW


def _nearest_points(kind: Fixed, tagged: Tagged, embedded: np.ndarray) -> Tensor:
    """Find the nearest point [2, places] of some features that are always there."""
    if kind.comes_and_goes[kind.outline.feature].any():
        raise CannotMove("some sources are lines or areas that come and go")
    places = Windows(kind.space, None, embedded[None], np.zeros((1, len(embedded)), np.int64), 0)
    return as_tensor(tagged.chart.place(kind.nearest(places).place), torch.device("cpu"))


def _check_count(pairs: int) -> None:
    if pairs > _MOST_PAIRS:
        raise CannotMove("the traffic in their ranges is too dense to hold in memory")
