"""Where the animals were: at each row's time, or along their path around it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from thmm_torch.geometry.arrays import Record, length
from thmm_torch.geometry.space import Space

WINDOW = (0.5, 0.5)  # the shares of the steps before and after a row over which the closest approach is taken
_CURVE_BITS = 15  # for each axis, so that an index fits in int32


@dataclass(frozen=True, eq=False)
class Steps(Record):
    """Each row's place and time, between those of its neighbours. At the end of a track a row is its own neighbour."""

    points: np.ndarray  # [3, rows, 2]: before, at and after the row
    times: np.ndarray  # [3, rows]

    @classmethod
    def along(cls, points: np.ndarray, times: np.ndarray, tracks: np.ndarray) -> "Steps":
        """Join each row to the next in time of its track, unless either has no position."""
        order = np.lexsort((times, tracks))
        placed = ~np.isnan(points).any(axis=1)
        earlier = order[:-1]
        later = order[1:]
        joined = (tracks[earlier] == tracks[later]) & placed[earlier] & placed[later]
        neighbours = np.tile(np.arange(len(times)), (3, 1))
        neighbours[0, later[joined]] = earlier[joined]
        neighbours[2, earlier[joined]] = later[joined]
        return cls(points[neighbours], times[neighbours])

    def take(self, rows: np.ndarray) -> "Steps":
        return Steps(self.points[:, rows], self.times[:, rows])

    @cached_property
    def usual(self) -> int:
        """The median duration of a step, which is 0 if there is none."""
        durations = self.times[2] - self.times[1]
        return int(np.quantile(durations[durations > 0], 0.5, method="lower")) if durations.any() else 0

    def instants(self, space: Space) -> "Windows":
        return Windows.of(space, self.points[1:2], self.times[1:2], self.usual)

    def windows(self, space: Space) -> "Windows":
        points = self.points.copy()
        times = self.times.copy()
        for side, share in zip((0, 2), WINDOW, strict=True):
            points[side] = space.between(points[1], points[side], np.full(points.shape[1], share))
            times[side] = times[1] + np.round(share * (times[side] - times[1])).astype(np.int64)
        return Windows.of(space, points, times, self.usual)


@dataclass(frozen=True, eq=False)
class Windows:
    """A short path for each row: one knot, or three with a straight part from each to the next.

    Parts are numbered as if [parts, rows] were flat. One knot makes one part of no length.
    """

    space: Space
    points: np.ndarray | None  # [knots, rows, 2]; None asks for a quick answer from chords, in place of geodesics
    embedded: np.ndarray  # [knots, rows, 3]
    times: np.ndarray  # [knots, rows]
    step: int  # the usual time between rows, to which a search adapts its index

    @classmethod
    def of(cls, space: Space, points: np.ndarray, times: np.ndarray, step: int) -> "Windows":
        return cls(space, points, space.embed(points.reshape(-1, 2)).reshape(*times.shape, 3), times, step)

    def __len__(self) -> int:
        return self.times.shape[1]

    def take(self, rows: np.ndarray) -> "Windows":
        points = None if self.points is None else self.points.take(rows, axis=1)
        return replace(
            self, points=points, embedded=self.embedded.take(rows, axis=1), times=self.times.take(rows, axis=1)
        )

    def retimed(self, moved: Callable[[np.ndarray], np.ndarray]) -> "Windows":
        """Move each window in time, to where a function puts its row's own time. Chords then answer for it."""
        distinct, of_row = self._distinct_times
        return replace(self, points=None, times=self.times + (moved(distinct) - distinct).take(of_row))

    @cached_property
    def _distinct_times(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.times[self.middle], return_inverse=True)

    @property
    def middle(self) -> int:
        """The knot of the row itself."""
        return len(self.times) // 2

    @property
    def parts(self) -> int:
        return max(len(self.times) - 1, 1)

    @cached_property
    def start(self) -> np.ndarray:
        return self.times[: self.parts].ravel()

    @cached_property
    def end(self) -> np.ndarray:
        return self.times[-self.parts :].ravel()

    @cached_property
    def origin(self) -> np.ndarray:
        return self.embedded[: self.parts].reshape(-1, 3)

    @cached_property
    def chord(self) -> np.ndarray:
        return self.embedded[-self.parts :].reshape(-1, 3) - self.origin

    @cached_property
    def reach(self) -> np.ndarray:
        """How far each row's path leads from the row's own place."""
        return length(self.chord).reshape(self.parts, -1).max(axis=0)

    def share(self, part: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return how far along each part the animal is at a time."""
        start = self.start[part]
        return (time - start) / np.maximum(self.end[part] - start, 1)

    def on_chord(self, part: np.ndarray, share: np.ndarray) -> np.ndarray:
        origin = self.origin.take(part, axis=0)
        return origin + share[:, None] * self.chord.take(part, axis=0) if self.middle else origin

    def on_geodesic(self, row: np.ndarray, part: np.ndarray, moment: np.ndarray) -> np.ndarray:
        """Return the points [rows, 2] at which the animals are so many nanoseconds after some rows' times."""
        assert self.points is not None
        following = part + self.middle
        start = self.times[part, row] - self.times[self.middle, row]
        share = (moment - start) / np.maximum(self.times[following, row] - self.times[part, row], 1)
        return self.space.between(self.points[part, row], self.points[following, row], share)

    def along_a_curve(self) -> np.ndarray:
        """Order the rows along a Hilbert curve, so that any run of them covers a compact area."""
        places = self.embedded[self.middle]
        if not len(places):
            return np.arange(0)
        extent = np.ptp(places, axis=0)
        cells = (places - places.min(axis=0)) * ((2**_CURVE_BITS - 1) / max(extent.max(), 1e-9))
        x, y = (cells[:, axis].astype(np.int32) for axis in np.argsort(extent)[1:])
        index = np.zeros(len(places), np.int32)
        for bit in reversed(range(_CURVE_BITS)):
            right = (x >> bit) & 1
            up = (y >> bit) & 1
            index = (index << 2) | ((3 * right) ^ up)
            # A lower quadrant is transposed, and the lower right one is mirrored too.
            swap = ((x ^ y) ^ -right) & (up - 1)
            x ^= swap
            y ^= swap
        return np.argsort(index)
