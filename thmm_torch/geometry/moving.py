"""Sources that move, known from their reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from thmm_torch.geometry.arrays import Record, foot, length, ranges
from thmm_torch.geometry.attributes import join_labels
from thmm_torch.geometry.nearest import BATCH, Approach, Chains, Nearest, Pairs, cut_chains
from thmm_torch.geometry.space import Space
from thmm_torch.geometry.windows import Windows

_FEWEST_LEGS, _MOST_LEGS = 4, 32  # of a usual piece
_STILL_KM = 0.1


@dataclass(frozen=True, eq=False)
class Reports(Record):
    """Where moving sources were, sorted by source and time."""

    space: Space
    time: np.ndarray
    points: np.ndarray
    linked: np.ndarray  # whether the source follows the geodesic from each report to the next
    # For how long a report counts at either end of a run of linked ones. It is [reports] if inputs differ in it.
    window: int | np.ndarray
    labels: Mapping[str, pd.Categorical]  # `source` and the kept attributes, for each report

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def join(cls, parts: Sequence["Reports"]) -> "Reports":
        """Put the reports of several parts end to end."""
        if len(parts) == 1:
            return parts[0]
        window = parts[0].window
        if any(np.ndim(part.window) or part.window != window for part in parts):
            window = np.concatenate([part.windows for part in parts])
        return cls(
            parts[0].space,
            np.concatenate([part.time for part in parts]),
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.linked for part in parts]),
            window,
            join_labels([dict(part.labels) for part in parts]),
        )

    def part(self, first: int, stop: int) -> "Reports":
        """Return the range of reports that came from one input."""
        own = slice(first, stop)
        labels = {name: column[own] for name, column in self.labels.items()}
        return Reports(self.space, self.time[own], self.points[own], self.linked[own], int(self.windows[first]), labels)

    @property
    def windows(self) -> np.ndarray:
        """The window of each report."""
        return np.broadcast_to(np.asarray(self.window, dtype=np.int64), len(self))

    @cached_property
    def embedded(self) -> np.ndarray:
        embedded = np.empty((len(self), 3))
        for first in range(0, len(self), BATCH):
            embedded[first : first + BATCH] = self.space.embed(self.points[first : first + BATCH])
        return embedded

    @property
    def stand_still(self) -> bool:
        """Whether each source reports from one place, as a rig does."""
        return self.extent < _STILL_KM

    @cached_property
    def extent(self) -> float:
        """The furthest that any one source moves, in km."""
        first = np.flatnonzero(np.diff(self.labels["source"].codes, prepend=-2))
        extent = np.maximum.reduceat(self.embedded, first) - np.minimum.reduceat(self.embedded, first)
        return float(length(extent).max())

    @cached_property
    def _voyages(self) -> dict[int, "_Voyages"]:
        return {}

    def nearest(self, windows: Windows) -> Nearest:
        if windows.step not in self._voyages:
            self._voyages.clear()
            self._voyages[windows.step] = _Voyages(self, windows.step)
        return self._voyages[windows.step].nearest(windows)


class _Voyages(Chains):
    """Chains whose knots have times. A piece lasts about one step of the rows."""

    def __init__(self, reports: Reports, step: int) -> None:
        self.time, self.points = time, _ = reports.time, reports.points
        linked = reports.linked
        sample = np.flatnonzero(linked[:: len(time) // BATCH + 1]) * (len(time) // BATCH + 1)
        usual_leg = int(np.median(time[sample + 1] - time[sample])) if len(sample) else 1
        first, last = cut_chains(linked, time // max(step, _FEWEST_LEGS * usual_leg), _MOST_LEGS)
        # A source waits at each end of a run for as long as the window.
        arrives = ~np.roll(linked, 1)
        waits = np.flatnonzero(~linked | arrives)
        window = reports.windows[waits]
        super().__init__(
            reports.space,
            reports.embedded,
            np.append(first, waits),
            np.append(last, waits),
            np.append(time[first], time[waits] - window * arrives[waits]),
            np.append(time[last] - 1, time[waits] + window * ~linked[waits]),
        )

    def off_chord(self, knot: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        origin, chord = self.chord(first, last)
        share = (self.time[knot] - self.time[first]) / (self.time[last] - self.time[first])
        return length(origin + share[:, None] * chord - self.knots.take(knot, axis=0))

    def approach(self, windows: Windows, pairs: Pairs) -> Approach:
        origin, chord = self.chord(pairs.first, pairs.last)
        departure = self.time[pairs.first]
        duration = np.maximum(self.time[pairs.last] - departure, 1)
        along_chain = np.clip((pairs.start - departure) / duration, 0, 1)
        along_part = windows.share(pairs.part, pairs.start)
        offset = origin + along_chain[:, None] * chord - windows.on_chord(pairs.part, along_part)
        if windows.middle:
            chain_share = np.minimum((pairs.end - pairs.start) / duration, 1)
            part_share = windows.share(pairs.part, pairs.end) - along_part
            drift = chain_share[:, None] * chord - part_share[:, None] * windows.chord.take(pairs.part, axis=0)
            closest = foot(-offset, drift)
            offset += closest[:, None] * drift
            along_chain += closest * chain_share
            along_part += closest * part_share
        return Approach(length(offset), along_part, along_chain)

    def legs(self, pairs: Pairs) -> Pairs:
        first, final = self._leg_at(pairs, pairs.start), self._leg_at(pairs, pairs.end)
        pair, leg = ranges(first, final - first + 1)
        start = np.where(leg == first[pair], pairs.start[pair], self.time[leg])
        following = np.minimum(leg + 1, pairs.last[pair])
        end = np.where(leg == final[pair], pairs.end[pair], self.time[following] - 1)
        return Pairs(pairs.part[pair], leg, following, start, end)

    def _leg_at(self, pairs: Pairs, time: np.ndarray) -> np.ndarray:
        """Find by bisection the leg of each piece that the source is on at a time."""
        leg, final = pairs.first, np.maximum(pairs.last - 1, pairs.first)
        for power in reversed(range(int((final - leg).max(initial=0)).bit_length())):
            later = np.minimum(leg + 2**power, final)
            leg = np.where(self.time[later] <= time, later, leg)
        return leg

    def point(self, pairs: Pairs, share: np.ndarray) -> np.ndarray:
        return self.space.between(self.points[pairs.first], self.points[pairs.last], np.minimum(share, 1))
