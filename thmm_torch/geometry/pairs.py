"""Pairs of a part of an animal's path and a leg of a source, and their straight motion relative to each other."""

from typing import NamedTuple

from thmm_torch.geometry.backend import Array, Backend, inner

_TINY = 1e-100  # divides in place of 0. Squared speeds are about 1e-24, in km and nanoseconds.


class Approach(NamedTuple):
    """Where each pair comes closest."""

    gap: Array  # [3, pairs] from the animal to the source
    moment: Array
    along_edge: Array | None

    @property
    def distance(self) -> Array:
        return inner(self.gap, self.gap) ** 0.5


class Pairs(NamedTuple):
    """Pairs in straight motion: from `start` to `end`, the source lies `offset + moment * drift` from the animal.

    Moments are nanoseconds after the path's own time, as floats. A fixed line is all along `edge` from there.
    """

    path: Array
    part: Array  # 0 leads to the row's own place, and 1 leads from it
    leg: Array  # the report or vertex that it leaves
    start: Array
    end: Array
    offset: Array  # [3, pairs]
    drift: Array  # [3, pairs]
    edge: Array | None  # [3, pairs]; None if all sources are points

    def select(self, xp: Backend, which: Array) -> "Pairs":
        return Pairs(*(None if values is None else xp.select(values, which) for values in self))

    def approach(self) -> Approach:
        """Find the closest approach. The arrays may have any shapes that broadcast."""
        offset = self.offset
        drift = self.drift
        speed_squared = inner(drift, drift).clip(min=_TINY)
        along_edge = None
        if (edge := self.edge) is not None:
            # Start where the two lines come closest. Clamping to one segment and then to the other ends at the answer.
            both = inner(drift, edge)
            length_squared = inner(edge, edge).clip(min=_TINY)
            behind = inner(offset, edge)
            determinant = (speed_squared * length_squared - both * both).clip(min=_TINY**2)
            moment = ((both * behind - length_squared * inner(offset, drift)) / determinant).clip(self.start, self.end)
            along_edge = (-(behind + moment * both) / length_squared).clip(0, 1)
            offset = offset + along_edge * edge
        moment = (-inner(offset, drift) / speed_squared).clip(self.start, self.end)
        return Approach(offset + moment * drift, moment, along_edge)

    def moments_within(self, radius: Array) -> tuple[Array, Array]:
        """Return the first and last moments at which points are within a radius. They are equal if there are none."""
        speed_squared = inner(self.drift, self.drift).clip(min=_TINY)
        abeam = -inner(self.offset, self.drift) / speed_squared
        gap = self.offset + abeam * self.drift
        half = ((radius * radius - inner(gap, gap)).clip(min=0) / speed_squared) ** 0.5
        return (abeam - half).clip(self.start, self.end), (abeam + half).clip(self.start, self.end)
