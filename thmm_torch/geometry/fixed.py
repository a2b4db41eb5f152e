"""Sources that stand still: points, lines and polygons, each of which may come and go."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from thmm_torch.geometry.areas import Areas
from thmm_torch.geometry.arrays import EVER, Record, dot, foot, length, ranges
from thmm_torch.geometry.atlas import Atlas
from thmm_torch.geometry.attributes import join_labels
from thmm_torch.geometry.nearest import Approach, Chains, Nearest, Pairs, cut_chains
from thmm_torch.geometry.space import Space
from thmm_torch.geometry.windows import Windows

_EDGES = 16  # of a usual piece


@dataclass(frozen=True, eq=False)
class Outline(Record):
    """Points, lines and the rings of polygons, as vertices."""

    points: np.ndarray
    joined: np.ndarray  # whether an edge of about 1 km at most runs from each vertex to the next
    feature: np.ndarray  # of each vertex


@dataclass(frozen=True, eq=False)
class Fixed(Record):
    space: Space
    outline: Outline
    areas: Areas | None  # the polygons, inside which the distance is 0
    periods: np.ndarray  # [features, 2]: the first and last times of each, with -EVER and EVER for no limit
    labels: Mapping[str, pd.Categorical]  # `source` and the kept attributes, for each feature

    def __len__(self) -> int:
        return len(self.periods)

    @classmethod
    def join(cls, parts: Sequence["Fixed"]) -> "Fixed":
        """Put the features of several parts end to end."""
        if len(parts) == 1:
            return parts[0]
        space = parts[0].space
        numbered = list(zip(parts, np.cumsum([0, *map(len, parts[:-1])]), strict=True))
        outline = Outline(
            np.concatenate([part.outline.points for part in parts]),
            np.concatenate([part.outline.joined for part in parts]),
            np.concatenate([part.outline.feature + offset for part, offset in numbered]),
        )
        areas = None
        if with_areas := [(part.areas, offset) for part, offset in numbered if part.areas is not None]:
            polygons = np.concatenate([own.polygons() for own, _ in with_areas])
            areas = Areas.of(space, polygons, np.concatenate([own.feature + offset for own, offset in with_areas]))
        periods = np.concatenate([part.periods for part in parts])
        return cls(space, outline, areas, periods, join_labels([dict(part.labels) for part in parts]))

    def part(self, first: int, stop: int) -> "Fixed":
        """Return a range of the features."""
        whole = self.outline
        vertices = (whole.feature >= first) & (whole.feature < stop)
        outline = Outline(whole.points[vertices], whole.joined[vertices], whole.feature[vertices] - first)
        areas = None
        if self.areas is not None and (own := (self.areas.feature >= first) & (self.areas.feature < stop)).any():
            areas = Areas.of(self.space, self.areas.polygons()[own], self.areas.feature[own] - first)
        labels = {name: column[first:stop] for name, column in self.labels.items()}
        return Fixed(self.space, outline, areas, self.periods[first:stop], labels)

    @cached_property
    def comes_and_goes(self) -> np.ndarray:
        return (self.periods != [-EVER, EVER]).any(axis=1)

    @cached_property
    def _knots(self) -> np.ndarray:
        return self.space.embed(self.outline.points)

    @cached_property
    def _lasting(self) -> np.ndarray:
        """The vertices that are always there. They are searched apart, so that no bin of time repeats them."""
        return np.flatnonzero(~self.comes_and_goes[self.outline.feature])

    @cached_property
    def _atlas(self) -> Atlas:
        return Atlas(self.space, self._knots[self._lasting], self.outline.joined[self._lasting])

    @cached_property
    def _lasting_edges(self) -> "_Edges":
        return _Edges(self, self._knots, ~self.comes_and_goes[self.outline.feature])

    @cached_property
    def _passing_edges(self) -> "_Edges":
        return _Edges(self, self._knots, self.comes_and_goes[self.outline.feature])

    def nearest(self, windows: Windows) -> Nearest:
        if windows.points is None and len(self._lasting):
            found = self._atlas.nearest(windows)
            found.feature[:] = self._lasting[found.feature]
        else:
            found = self._lasting_edges.nearest(windows)
        if len(self._lasting) < len(self._knots):
            found.improve(np.arange(len(windows)), self._passing_edges.nearest(windows))
        there = found.feature >= 0
        found.feature[there] = self.outline.feature[found.feature[there]]  # so far it was a vertex
        if self.areas is not None:
            self._look_inside(self.areas, windows, found)
        return found

    def _look_inside(self, areas: Areas, windows: Windows, found: Nearest) -> None:
        """A path that meets no outline is inside a polygon if it is so at a knot, or when the polygon appears."""
        rows = np.arange(len(windows))
        probes = [(rows, windows.times[windows.middle], windows.embedded[windows.middle])]
        if windows.middle and self.comes_and_goes.any():
            appears = np.unique(self.periods[areas.feature, 0])
            first, stop = np.searchsorted(appears, [windows.start, windows.end], side="right")
            part, index = ranges(first, stop - first)
            places = windows.on_chord(part, windows.share(part, appears[index]))
            probes += [(rows, windows.times[0], windows.embedded[0]), (part % len(rows), appears[index], places)]
        for row, time, places in probes:
            probe, feature = areas.containing(self.space.surface(places))
            there = (self.periods[feature, 0] <= time[probe]) & (time[probe] <= self.periods[feature, 1])
            probe, feature = probe[there], feature[there]
            found.improve(row[probe], Nearest(np.zeros(len(probe)), places[probe], places[probe], feature))


class _Edges(Chains):
    """Chains whose every point is there for as long as its feature is."""

    def __init__(self, fixed: Fixed, knots: np.ndarray, vertices: np.ndarray) -> None:
        self.points, joined = fixed.outline.points, fixed.outline.joined & vertices
        edges = length(np.diff(knots, axis=0, append=knots[-1:])) * joined
        usual_piece = _EDGES * np.median(edges[edges > 0]) if edges.any() else 1
        first, last = cut_chains(joined, np.cumsum(edges) // usual_piece, 2 * _EDGES)
        alone = np.flatnonzero(vertices & ~joined & ~np.roll(joined, 1))
        first, last = np.append(first, alone), np.append(last, alone)
        super().__init__(fixed.space, knots, first, last, *fixed.periods[fixed.outline.feature[first]].T)

    def off_chord(self, knot: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        origin, chord = self.chord(first, last)
        offset = self.knots.take(knot, axis=0) - origin
        return length(offset - foot(offset, chord)[:, None] * chord)

    def approach(self, windows: Windows, pairs: Pairs) -> Approach:
        origin, chord = self.chord(pairs.first, pairs.last)
        along_part = windows.share(pairs.part, pairs.start)
        offset = windows.on_chord(pairs.part, along_part) - origin
        if not windows.middle:
            along_chain = foot(offset, chord)
            return Approach(length(offset - along_chain[:, None] * chord), along_part, along_chain)
        part_share = windows.share(pairs.part, pairs.end) - along_part
        path = part_share[:, None] * windows.chord.take(pairs.part, axis=0)
        # Start where the two lines come closest. Clamping to one segment and then to the other ends at the answer.
        both, of_chord = dot(path, chord), dot(chord, chord)
        determinant = np.maximum(dot(path, path) * of_chord - both**2, 1e-30)
        closest = np.clip((both * dot(offset, chord) - of_chord * dot(offset, path)) / determinant, 0, 1)
        along_chain = foot(offset + closest[:, None] * path, chord)
        offset -= along_chain[:, None] * chord
        closest = foot(-offset, path)
        return Approach(length(offset + closest[:, None] * path), along_part + closest * part_share, along_chain)

    def legs(self, pairs: Pairs) -> Pairs:
        pair, leg = ranges(pairs.first, np.maximum(pairs.last - pairs.first, 1))
        return Pairs(pairs.part[pair], leg, np.minimum(leg + 1, pairs.last[pair]), pairs.start[pair], pairs.end[pair])

    def point(self, pairs: Pairs, share: np.ndarray) -> np.ndarray:
        start = self.points[pairs.first]
        return start + share[:, None] * (self.points[pairs.last] - start)
