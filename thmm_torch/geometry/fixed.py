"""Sources that stand still: points, lines and polygons, each of which may come and go."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from thmm_torch.geometry.areas import Areas
from thmm_torch.geometry.arrays import EVER, Record, ranges
from thmm_torch.geometry.atlas import Atlas
from thmm_torch.geometry.attributes import join_labels
from thmm_torch.geometry.chains import Knots
from thmm_torch.geometry.edges import Edges
from thmm_torch.geometry.nearest import Nearest, nearest
from thmm_torch.geometry.paths import Paths
from thmm_torch.geometry.space import Space
from thmm_torch.geometry.windows import Windows

_EDGES_WORTH_AN_ATLAS = 64  # fewer are as quick to search one by one


@dataclass(frozen=True, eq=False)
class Outline(Record):
    """Points, lines and the rings of polygons, as vertices."""

    points: np.ndarray
    joined: np.ndarray  # whether an edge of about 1 km at most runs from each vertex to the next
    feature: np.ndarray  # of each vertex


@dataclass(frozen=True, eq=False)
class Fixed(Record):
    """The sources that stand still, as numbered features with their periods and labels."""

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
    def knots(self) -> Knots:
        return Knots(self.space, self.outline.points, self.space.embed(self.outline.points), self.outline.joined)

    @cached_property
    def _is_lasting(self) -> np.ndarray:
        """Mark the vertices that are always there. They are searched apart, so that no slab of time repeats them."""
        return ~self.comes_and_goes[self.outline.feature]

    @cached_property
    def _atlas(self) -> Atlas:
        return Atlas(self.space, self.knots.embedded[self._is_lasting], self.outline.joined[self._is_lasting])

    @cached_property
    def _chains(self) -> tuple[Edges, Edges]:
        """The outlines that are always there, and those that come and go. A leg is a vertex of `outline`."""
        periods = self.periods[self.outline.feature]
        return Edges(self.knots, self._is_lasting, periods), Edges(self.knots, ~self._is_lasting, periods)

    def nearest(self, windows: Windows) -> Nearest:
        """Find the nearest feature of each row, on the host."""
        return self.nearest_to(Paths([windows]))

    def nearest_to(self, paths: Paths) -> Nearest:
        xp = paths.xp
        every_path = xp.arange(len(paths))
        lasting, passing = self._chains
        if paths.is_exact or self.outline.joined[self._is_lasting].sum() < _EDGES_WORTH_AN_ATLAS:
            found = nearest(lasting, paths)
        else:
            found = Nearest.join([self._atlas.nearest(windows) for windows in paths.draws])
            found = replace(found, feature=np.flatnonzero(self._is_lasting)[found.feature]).sent_to(xp)
        if len(passing):
            found.improve(every_path, nearest(passing, paths), xp)
        # So far a feature was a vertex, or -1.
        found = replace(found, feature=xp.take(xp.from_host(np.append(-1, self.outline.feature)), found.feature + 1))
        if self.areas is not None:
            inside = Nearest.join([self._look_inside(self.areas, windows) for windows in paths.draws])
            found.improve(every_path, inside.sent_to(xp), xp)
        return found

    def _look_inside(self, areas: Areas, windows: Windows) -> Nearest:
        """Find the rows whose path lies inside a polygon.

        A path that meets no outline is inside if it is so at a knot, or when the polygon appears.
        """
        rows = np.arange(len(windows))
        found = Nearest.none(len(windows))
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
            probe = probe[there]
            feature = feature[there]
            found.improve(row[probe], Nearest(np.zeros(len(probe)), places[probe], places[probe], feature))
        return found
