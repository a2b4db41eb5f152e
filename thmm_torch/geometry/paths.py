"""The animals' windows in several draws, as one batch of paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thmm_torch.geometry.backend import HOST, Array, Backend, inner
from thmm_torch.geometry.windows import Windows


@dataclass(frozen=True, eq=False)
class Paths:
    """A batch of paths, of which number `draw * rows + row` is that row's window as the sources see it in that draw.

    A path has a time, and a shape: a place, and the straight parts that lead to and from it. Draws that change only
    the times share their shapes. Velocities are in km a nanosecond.
    """

    draws: Sequence[Windows]  # of the same rows; each is moved as a whole, in time or in space
    xp: Backend = HOST

    def __len__(self) -> int:
        return len(self.draws) * self.rows

    @property
    def rows(self) -> int:
        return len(self.windows)

    @property
    def windows(self) -> Windows:
        """The first draw, for what all of them share."""
        return self.draws[0]

    @property
    def is_exact(self) -> bool:
        """Whether geodesics are to decide, in place of chords. That takes one draw, on the host."""
        return self.windows.points is not None

    @cached_property
    def time(self) -> Array:
        """The time of the row itself, as [paths]."""
        return self.xp.from_host(np.concatenate([draw.times[draw.middle] for draw in self.draws]))

    @cached_property
    def shape(self) -> Array:
        """An index into the tables that follow, as [paths]."""
        numbers = self.xp.arange(self._layouts * self.rows)
        return self.xp.tile(numbers, (len(self.draws) // self._layouts,))

    @cached_property
    def spans(self) -> Array:
        """The nanoseconds from the row's own time to the ends of the parts, as floats, as [shapes, parts + 1]."""
        windows = self.windows
        knots = [0, 1, 2] if windows.middle else [0, 0]
        spans = (windows.times[knots] - windows.times[windows.middle]).T.astype(float, order="C")
        return self.xp.tile(self.xp.from_host(spans), (self._layouts, 1))

    @cached_property
    def place(self) -> Array:
        """The place of the row itself, as [shapes, 3]."""
        return self._knots[self.windows.middle]

    @cached_property
    def velocity(self) -> Array:
        """The velocity on each part, as [shapes, 3, parts]."""
        if not self.windows.middle:
            return self.xp.full((len(self.place), 3, 1), 0.0)
        durations = (self.spans[:, 1:] - self.spans[:, :-1]).clip(min=1)
        return self.xp.stack(list(self._chords), 2) / durations[:, None]

    @cached_property
    def reach(self) -> Array:
        """How far a path leads from its place, as [shapes]."""
        if not self.windows.middle:
            return self.xp.full((len(self.place),), 0.0)
        before, after = (inner(chord.T, chord.T) for chord in self._chords)
        return self.xp.maximum(before, after) ** 0.5

    def by_place(self, is_chosen: Array) -> Array:
        """List the paths of the chosen shapes, so that neighbours lie near each other. Moving a layout keeps that."""
        xp = self.xp
        shape = (self.rows * xp.arange(self._layouts)[:, None] + self._rows_by_place).reshape(-1)
        shape = xp.take(shape, xp.flatnonzero(xp.take(is_chosen, shape)))
        return (shape[:, None] + self.rows * xp.arange(len(self.draws) // self._layouts)).reshape(-1)

    @cached_property
    def _rows_by_place(self) -> Array:
        return self.xp.from_host(self.windows.along_a_curve())

    @cached_property
    def _layouts(self) -> int:
        is_shared = all(draw.embedded is self.windows.embedded for draw in self.draws)
        return 1 if is_shared else len(self.draws)

    @cached_property
    def _knots(self) -> Array:
        """The embedded knots, as [knots, shapes, 3]."""
        return self.xp.from_host(np.concatenate([draw.embedded for draw in self.draws[: self._layouts]], axis=1))

    @property
    def _chords(self) -> Array:
        return self._knots[1:] - self._knots[:-1]
