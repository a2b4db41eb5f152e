"""Passages: stretches of a row's window over which the distance to one source only grows, or only falls.

From them follows the time spent within any radius of the sources.
"""

from typing import NamedTuple

import numpy as np

from thmm_torch.geometry.arrays import dot, foot, length
from thmm_torch.geometry.pairs import Pairs


class Motions(NamedTuple):
    """Straight motions of a source as an animal sees it. Times are in usual steps from the row's own."""

    row: np.ndarray  # [motions]
    leg: np.ndarray  # [motions] of the source
    start: np.ndarray  # [motions]
    duration: np.ndarray  # [motions]
    animal: np.ndarray  # [motions, 3] embedded, at the start
    animal_move: np.ndarray  # [motions, 3]
    source: np.ndarray  # [motions, 3]
    source_move: np.ndarray  # [motions, 3]

    @classmethod
    def of(cls, pairs: Pairs, step: int) -> "Motions":
        """Describe flat pairs that last some time. They are of one draw, on the host."""
        duration = pairs.end - pairs.start
        animal = pairs.place + pairs.start * pairs.velocity
        animal_move = duration * pairs.velocity
        source = animal + pairs.offset + pairs.start * pairs.drift
        source_move = animal_move + duration * pairs.drift
        vectors = (np.ascontiguousarray(x.T) for x in (animal, animal_move, source, source_move))
        return cls(pairs.path, pairs.leg, pairs.start / step, duration / step, *vectors)

    def take(self, which: np.ndarray) -> "Motions":
        return Motions(*(values.take(which, axis=0) for values in self))

    def closest_share(self) -> np.ndarray:
        """Find how far along each motion the two come closest."""
        return foot(self.animal - self.source, self.source_move - self.animal_move)

    def abeam_share(self) -> np.ndarray:
        """Find how far along each motion the source stops heading towards the animal."""
        ahead = dot(self.animal - self.source, self.source_move)
        closing = dot(self.source_move - self.animal_move, self.source_move)
        return np.clip(ahead / np.where(closing == 0, 1.0, closing), 0, 1)

    def split(self, share: np.ndarray) -> "Motions":
        """Cut in two each motion whose share lies between 0 and 1."""
        cut = np.flatnonzero((share > 0) & (share < 1))
        both = self.take(np.append(np.arange(len(share)), cut))
        first = np.append(np.zeros(len(share)), share[cut])
        last = np.ones(len(first))
        last[cut] = share[cut]
        size = last - first
        return both._replace(
            start=both.start + first * both.duration,
            duration=size * both.duration,
            animal=both.animal + first[:, None] * both.animal_move,
            animal_move=size[:, None] * both.animal_move,
            source=both.source + first[:, None] * both.source_move,
            source_move=size[:, None] * both.source_move,
        )

    def middles(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where the animal and the source are half way through."""
        return self.animal + self.animal_move / 2, self.source + self.source_move / 2


class Passages(NamedTuple):
    """Passages as columns, each [passages]. Distances are km, and times are in usual steps from the row's own."""

    row: np.ndarray
    leg: np.ndarray  # of the source, which has that leg's attributes throughout
    near: np.ndarray  # the distance at the nearer end
    far: np.ndarray
    # On a straight pass, the nearer end's distance from the point of closest approach over the further end's.
    along_ratio: np.ndarray
    near_time: np.ndarray
    duration: np.ndarray  # to the further end, so negative while the distance falls
    approaching: np.ndarray  # whether the source heads towards the animal

    @classmethod
    def of(cls, motions: Motions) -> "Passages":
        """Describe motions that have been split where they come closest."""
        offset = motions.source - motions.animal
        drift = motions.source_move - motions.animal_move
        distances = length(offset), length(offset + drift)
        along = np.abs(dot(offset, drift)), np.abs(dot(offset + drift, drift))
        is_falling = distances[1] < distances[0]
        animal, source = motions.middles()
        return cls(
            motions.row,
            motions.leg,
            np.minimum(*distances),
            np.maximum(*distances),
            np.minimum(*along) / np.maximum(*along).clip(min=1e-300),
            motions.start + is_falling * motions.duration,
            np.where(is_falling, -motions.duration, motions.duration),
            dot(animal - source, motions.source_move) > 0,
        )

    @classmethod
    def join(cls, parts: "list[Passages]") -> "Passages":
        nothing = [np.zeros(0, kind) for kind in (np.int64, np.int64, *[float] * 5, bool)]
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def take(self, which: np.ndarray) -> "Passages":
        return Passages(*(values[which] for values in self))
