"""Moving sources as chains, whose knots have times."""

from collections.abc import Callable

import numpy as np

from thmm_torch.geometry.arrays import length
from thmm_torch.geometry.backend import BATCH, Array
from thmm_torch.geometry.chains import Chains, Knots, Lines, cut_chains
from thmm_torch.geometry.pairs import Approach

_FEWEST_LEGS = 4  # of a usual piece
MOST_LEGS = 32


class Voyages(Chains):
    """Moving sources as chains, in pieces of about one `step` of the rows. `time` and `windows` are as in `Reports`."""

    def __init__(
        self, knots: Knots, time: np.ndarray, windows: np.ndarray, step: int, most_legs: int = MOST_LEGS
    ) -> None:
        self.time: Array = time
        linked = knots.joined
        arrives = ~np.roll(linked, 1)
        duration = max(step, _FEWEST_LEGS * _usual_leg(time, linked))
        ends = cut_chains(linked, time // duration, most_legs)
        # A source waits at each end of a run for as long as its window.
        waits = np.flatnonzero(~linked | arrives)
        waiting = time[waits, None] + windows[waits, None] * np.column_stack([-1 * arrives[waits], ~linked[waits]])
        periods = np.concatenate([time[ends] - [0, 1], waiting])
        ends = np.concatenate([ends, np.column_stack([waits, waits])])
        chords = knots.embedded[ends[:, 1]] - knots.embedded[ends[:, 0]]
        self.velocity: Array = chords / (periods[:, 1:] - periods[:, :1] + 1)
        super().__init__(knots, ends, periods)
        run = np.searchsorted(np.flatnonzero(arrives), ends[:, 0], side="right") - 1
        self.run_periods = np.column_stack([waiting[arrives[waits], 0], waiting[~linked[waits], 1]])[run]
        limits = np.zeros((int(arrives.sum()), 2))
        np.maximum.at(limits, run, np.column_stack([self.stray, length(self.velocity)]))
        self.run_limits = limits[run]

    def off_chord(self, knot: np.ndarray, piece: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return offset - (self.time[knot] - self.periods[:, 0][piece])[:, None] * self.velocity.take(piece, axis=0)

    def piece_lines(self, piece: Array) -> Lines:
        xp = self.xp
        start, end = xp.columns(self.periods, piece)
        return Lines(start, end, xp.columns(self.origin, piece), xp.columns(self.velocity, piece), None)

    def legs_during(self, piece: Array, times: Callable[[], Array]) -> tuple[Array, Array]:
        xp = self.xp
        wanted = times()
        first, last = xp.columns(self.ends, piece)
        final = xp.maximum(last - 1, first)
        leg = first
        for power in reversed(range((self.most_legs - 1).bit_length())):
            later = xp.minimum(leg + 2**power, final)
            has_left = xp.take(self.time, later.reshape(-1)).reshape(later.shape) <= wanted
            leg = xp.maximum(leg, later * has_left)
        return leg[0], leg[1] - leg[0] + 1

    def leg_lines(self, piece: Array, leg: Array) -> Lines:
        xp = self.xp
        following = xp.minimum(leg + 1, xp.take(self.ends.reshape(-1), 2 * piece + 1))
        departure = xp.take(self.time, leg)
        arrival = xp.take(self.time, following)
        origin = xp.columns(self.knots, leg)
        velocity = (xp.columns(self.knots, following) - origin) / (arrival - departure).clip(min=1)
        # A wait is a piece of its own, and lasts for that piece's period.
        start, end = xp.columns(self.periods, piece)
        is_wait = following == leg
        return Lines(xp.where(is_wait, start, departure), xp.where(is_wait, end, arrival - 1), origin, velocity, None)

    def exact_points(self, leg: np.ndarray, time: np.ndarray, approach: Approach) -> np.ndarray:
        points = self.host.points
        following = self.host.following(leg)
        share = (time - self.time[leg] + approach.moment) / np.maximum(self.time[following] - self.time[leg], 1)
        return self.space.between(points[leg], points[following], share.clip(0, 1))


def _usual_leg(time: np.ndarray, linked: np.ndarray) -> int:
    """Return the median duration of a sample of the legs."""
    stride = len(time) // BATCH + 1
    sample = np.flatnonzero(linked[::stride]) * stride
    return int(np.median(time[sample + 1] - time[sample])) if len(sample) else 1
