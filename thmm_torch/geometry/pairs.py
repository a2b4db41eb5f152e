"""Pairs of a part of an animal's path and a leg of a source, and their straight motion relative to each other."""

from typing import NamedTuple

from thmm_torch.geometry.backend import Array, Backend, inner

FAR_KM = 1e7  # further than any two places are apart
FOREVER = 1e30  # nanoseconds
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

    The finder's pairs are dense. They lie in [legs, paths of a tile], to which every array broadcasts, and those that
    are never there together end before they start. `select` gives flat ones.
    """

    path: Array
    tile: Array  # rising from 0
    part: Array  # 0 leads to the row's own place, and 1 leads from it
    leg: Array  # the report or vertex that it leaves
    since: Array  # the time at which the source sets out on that leg, or begins to wait there
    start: Array
    end: Array
    place: Array  # [3, pairs] of the animal, at moment 0
    velocity: Array  # [3, pairs] of the animal
    offset: Array  # [3, pairs]
    drift: Array  # [3, pairs]
    edge: Array | None  # [3, pairs]; None if all sources are points

    def select(self, xp: Backend, which: Array) -> "Pairs":
        """Take some of the pairs, numbered as if they were flat."""
        return Pairs(*(None if values is None else self.flat(xp, values, which) for values in self))

    def flat(self, xp: Backend, values: Array, which: Array) -> Array:
        """Take the values, or the vectors, that belong to some of the pairs."""
        axes = values.shape[: values.ndim - self.path.ndim]
        return xp.select(xp.broadcast_to(values, (*axes, *self.path.shape)).reshape(*axes, -1), which)

    def animal_at(self, xp: Backend, moment: Array, which: Array) -> Array:
        """Return the places [3, pairs] of the animals of some of the pairs, given a moment for each of all."""
        return self.flat(xp, self.place, which) + self.flat(xp, moment, which) * self.flat(xp, self.velocity, which)

    def least(self, xp: Backend, values: Array, most: float) -> Array:
        """Give each dense pair the least of its path's values, or `most` if that is less."""
        tile = self.tile[:, 0]
        return xp.take(xp.lower(xp.full((int(tile[-1]) + 1, values.shape[1]), most), tile, values), tile)

    @property
    def absence(self) -> Array:
        """0 for the pairs that are ever there together, and more than `FAR_KM` for the others."""
        return (self.start - self.end).clip(0, 1) * (10 * FAR_KM)

    def approach(self) -> Approach:
        """Find the closest approach."""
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
        gap = moment * drift
        gap += offset
        return Approach(gap, moment, along_edge)

    def moments_within(self, xp: Backend, rows: Array, radius: Array) -> tuple[Array, Array]:
        """Return the first and last moments at which the points of some rows of dense pairs are within a radius.

        They are equal if there are none.
        """
        offset, drift = (xp.take(vectors, rows, axis=1) for vectors in (self.offset, self.drift))
        start, end = (xp.take(moment, rows) for moment in (self.start, self.end))
        speed_squared = inner(drift, drift).clip(min=_TINY)
        abeam = -inner(offset, drift) / speed_squared
        offset += abeam * drift
        half = ((radius * radius - inner(offset, offset)).clip(min=0) / speed_squared) ** 0.5
        return (abeam - half).clip(start, end), (abeam + half).clip(start, end)
