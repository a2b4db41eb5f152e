"""Sources as chains of straight legs. Chains are cut into pieces, and the pieces are indexed by time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from thmm_torch.geometry.arrays import EVER, dot, length, ranges
from thmm_torch.geometry.backend import BATCH, HOST, Array, Backend
from thmm_torch.geometry.pairs import Approach
from thmm_torch.geometry.space import Space

_FEWEST_ENTRIES = 100_000  # so many cost nothing to speak of
_ENTRIES_A_PIECE = 5  # makes a slab about half a step long
# Slabs begin on the ticks of a clock. Coarser ticks would only put more pieces in a slab.
_FEWEST_TICKS = 2**17
_TICKS_A_PIECE = 2


class Slabs(NamedTuple):
    """Slabs of time, each with the pieces that are there during it, give or take a margin."""

    clock: tuple[int, int]  # ticks start at this time, and last 2 to this power of nanoseconds
    of_tick: Array  # [ticks] each one's slab; looking a time up is ten times as quick as searching for it
    first: Array  # [slabs] each one's first entry
    sizes: Array  # [slabs]
    piece: Array  # [entries]

    @classmethod
    def of(cls, periods: np.ndarray, margin: int) -> "Slabs":
        widened = periods + np.array([-margin, margin])
        finite = widened[np.abs(periods) < EVER]
        earliest, latest = (int(finite.min()), int(finite.max())) if len(finite) else (0, 0)
        bits = ((latest - earliest) // max(_FEWEST_TICKS, _TICKS_A_PIECE * len(periods))).bit_length()
        clock = earliest - 2**bits, bits  # the first and last ticks stand for all times beyond
        ticks = ((latest - clock[0]) >> bits) + 2
        start, last = _tick(clock, ticks, widened).T
        is_change = np.zeros(ticks + 1, bool)
        is_change[start] = True
        is_change[last + 1] = True
        changes = np.cumsum(is_change[:-1])
        most_entries = max(_FEWEST_ENTRIES, _ENTRIES_A_PIECE * len(periods))
        # A slab spans so many changes. A piece then has one entry, and one more for each slab's length that it lasts.
        stride = max(-(-int((changes[last] - changes[start]).sum()) // (most_entries - len(periods))), 1)
        of_tick = -(-changes // stride)
        piece, slab = ranges(of_tick[start], of_tick[last] - of_tick[start] + 1)
        sizes = np.bincount(slab, minlength=of_tick[-1] + 1)
        return cls(clock, of_tick, np.cumsum(sizes) - sizes, sizes, np.sort(slab * len(periods) + piece) % len(periods))

    def at(self, xp: Backend, times: Array) -> Array:
        """Return the slab of each time."""
        return xp.take(self.of_tick, _tick(self.clock, len(self.of_tick), times))


def _tick(clock: tuple[int, int], ticks: int, times: Array) -> Array:
    origin, bits = clock
    return ((times - origin) >> bits).clip(0, ticks - 1)


class Knots(NamedTuple):
    """The reports or vertices of some sources, on the host."""

    space: Space
    points: np.ndarray  # [knots, 2]
    embedded: np.ndarray  # [knots, 3]
    joined: np.ndarray  # whether a leg runs from each to the next

    def following(self, leg: np.ndarray) -> np.ndarray:
        """Return the knot at which each leg ends. A knot that none leaves is a leg of no length."""
        return leg + self.joined[leg]

    def sag(self, leg: np.ndarray) -> np.ndarray:
        """Bound how far each leg lies from its chord."""
        return self.space.sag(length(self.embedded[self.following(leg)] - self.embedded[leg]))


class Lines(NamedTuple):
    """Straight stand-ins for legs or pieces."""

    start: Array  # [lines] the first and last times at which each is there
    end: Array
    origin: Array  # [3, lines] where each is at its start
    velocity: Array | None  # [3, lines] in km a nanosecond; None stands still
    edge: Array | None  # [3, lines]; None is a point


class Chains(ABC):
    """Pieces of chains. Each has a chord from its first knot to its last, and strays from that by at most `stray`."""

    def __init__(self, host: Knots, ends: np.ndarray, periods: np.ndarray) -> None:
        self.host = host
        self.space = host.space
        self.xp = HOST
        self.knots: Array = host.embedded  # [knots, 3]
        self.ends: Array = ends  # [pieces, 2] the first and last knots
        self.periods: Array = periods  # [pieces, 2] the first and last times at which each is there
        first, last = ends.T
        self.most_legs = int((last - first).max(initial=1))  # of a piece
        self.origin: Array = self.knots[first]  # [pieces, 3]
        self.chord: Array = self.knots[last] - self.origin
        self.stray: Array = np.zeros(len(ends))
        bent = np.flatnonzero(last - first > 1)
        for pieces in np.array_split(bent, int((last - first)[bent].sum()) // BATCH + 1):
            inner_knots = last[pieces] - first[pieces] - 1
            owner, knot = ranges(first[pieces] + 1, inner_knots)
            piece = pieces[owner]
            off = self.off_chord(knot, piece, self.knots.take(knot, axis=0) - self.origin.take(piece, axis=0))
            self.stray[pieces] = np.sqrt(np.maximum.reduceat(dot(off, off), np.cumsum(inner_knots) - inner_knots))
        self.stray += self.space.sag(length(self.chord) + 2 * self.stray)
        # A piece's run is a source's whole time in one go. These have its period, and its most stray and speed.
        self.run_periods: Array = periods
        self.run_limits: Array = np.column_stack([self.stray, np.zeros(len(ends))])
        self._slabs: dict[tuple[int, Backend], Slabs] = {}  # by margin; the copies share it
        self._copies: dict[Backend, Self] = {}

    def __len__(self) -> int:
        return len(self.ends)

    @abstractmethod
    def off_chord(self, knot: np.ndarray, piece: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Return the vectors from where its piece's chord would put each knot, given its `offset` from the origin."""

    @abstractmethod
    def piece_lines(self, piece: Array) -> Lines:
        """Return the chords of some pieces."""

    @abstractmethod
    def legs_during(self, piece: Array, times: Callable[[], Array]) -> tuple[Array, Array]:
        """Return each piece's first leg and number of legs between two times [2, pieces], if its legs have times."""

    @abstractmethod
    def leg_lines(self, piece: Array, leg: Array) -> Lines:
        """Return some legs of some pieces."""

    @abstractmethod
    def exact_points(self, leg: np.ndarray, time: np.ndarray, approach: Approach) -> np.ndarray:
        """Return the source's points [pairs, 2] at the closest approaches, on the legs and not their chords."""

    def on(self, xp: Backend) -> Self:
        """Return the chains with their arrays on a backend. They are sent there once."""
        if xp == self.xp:
            return self
        if xp not in self._copies:
            moved = copy(self)
            vars(moved).update({name: xp.from_host(x) for name, x in vars(self).items() if isinstance(x, np.ndarray)})
            moved.xp = xp
            moved._copies = {}
            self._copies[xp] = moved
        return self._copies[xp]

    def slabs(self, margin: int) -> Slabs:
        """Return slabs for windows that reach at most so far from their rows' times."""
        margin = min((known for known, _ in self._slabs if margin <= known <= 2 * margin), default=margin)
        if (margin, HOST) not in self._slabs:
            self._slabs[margin, HOST] = Slabs.of(self.xp.to_host(self.periods), margin)
        if (margin, self.xp) not in self._slabs:
            clock, *arrays = self._slabs[margin, HOST]
            self._slabs[margin, self.xp] = Slabs(clock, *map(self.xp.from_host, arrays))
        return self._slabs[margin, self.xp]


def cut_chains(joined: np.ndarray, block: np.ndarray, most_legs: int) -> np.ndarray:
    """Return the first and last knots [pieces, 2] of pieces. The leg that leaves knot i exists if `joined[i]`.

    A piece holds legs of one block only.
    """
    begins = joined.copy()
    begins[1:] &= ~joined[:-1] | (block[1:] != block[:-1])
    breaks = np.flatnonzero(begins | ~joined)
    first = breaks[joined[breaks]]
    stop = breaks[1:][joined[breaks[:-1]]]
    shares = -((first - stop) // most_legs)
    run, share = ranges(0, shares)
    legs = (stop - first)[run]
    return np.column_stack([first[run] + legs * (share + side) // shares[run] for side in (0, 1)])
