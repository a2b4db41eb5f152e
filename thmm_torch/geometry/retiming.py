"""Moving the whole timetable of the sources round the time that is covered, while every place stays as it is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from thmm_torch.geometry.arrays import DAY, EVER, HOUR, SECOND, Record, around, intersection, union, within
from thmm_torch.geometry.changes import Change
from thmm_torch.geometry.day_shuffles import Days, count_shuffles
from thmm_torch.geometry.paths import Paths
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.windows import Windows
from thmm_torch.reading.ordering import describe_duration
from thmm_torch.wording import Unit

_AMPLE_DAYS = 200  # with so many, whole days cost no draws, so they are used whether or not a daily cycle shows
_WANTED_DAYS = 100  # with fewer, whole days reach into the coverage beyond the rows' own days
_FEWEST_SWITCHES = 10  # sources that come or go less often have no timetable that could be told from a season
# The objections are judged on so many re-timings of so many rows, and the timetable is probed at so many points. More
# would be slower, and these checks run before every test.
_TRIALS = 19
_TRIAL_ROWS = 5000
_PROBES = 40_000
# A re-timing that correlates this well with the real timetable counts as repeating it. A repeat ties with the data, so
# the share of repeats is the least p that the test can reach. The value is a judgement: a lower one refuses more
# timetables, and a higher one lets through near repeats, which cost power.
_REPEAT = 0.8
_MOST_COMPARED = 400  # re-timings that estimate that share; each costs a pass over the probes
# A daily cycle is found if one of three harmonics has a p under the first and a share of the variance over the second.
# Both are judgements. A cycle that is missed can pass for a response, and a false one leaves fewer re-timings.
_DAILY_P = 0.003
_DAILY_SHARE = 0.005


@dataclass(frozen=True, eq=False)
class Cycle(Record):
    """Periods joined end to end in a ring, round which a time moves by whole units and so keeps its phase."""

    periods: np.ndarray  # [periods, 2]
    unit: int

    @cached_property
    def _slots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Phases between two cuts have the same slots. Return the cuts, and two arrays [cuts, periods].

        They hold each period's first slot, and how many slots come before it when the whole array is read in order.
        """
        starts, ends = self.periods.T
        cuts = np.unique(np.concatenate([[0], starts, ends + 1]) % self.unit)
        first = -((cuts[:, None] - starts) // self.unit)
        counts = (ends - cuts[:, None]) // self.unit - first + 1
        return cuts, first, np.append(0, np.cumsum(counts))

    def size(self, times: np.ndarray) -> int:
        """Count the slots that most of these times have."""
        cuts, _, before = self._slots
        sizes = np.diff(before[:: len(self.periods)])
        return int(np.median(sizes[np.searchsorted(cuts, times % self.unit, side="right") - 1]))

    def moved(self, times: np.ndarray, units: int) -> np.ndarray:
        """Move times that lie in the periods."""
        cuts, first, before = self._slots
        slot, phase = np.divmod(times, self.unit)
        row = (np.searchsorted(cuts, phase, side="right") - 1) * len(self.periods)
        cell = row + np.searchsorted(self.periods[:, 1], times)
        position = before[cell] + slot - first.ravel()[cell]
        position = before[row] + (position - before[row] + units) % (before[row + len(self.periods)] - before[row])
        cell = np.searchsorted(before, position, side="right") - 1
        return (first.ravel()[cell] + position - before[cell]) * self.unit + phase


@dataclass(frozen=True, eq=False)
class Retiming(Change):
    """Makes the sources do everything so many units later."""

    cycle: Cycle
    units: int

    def seen_by_sources(self, windows: Windows) -> Windows:
        return windows.retimed(lambda times: self.cycle.moved(times, -self.units))


@dataclass(frozen=True, eq=False)
class Retimer:
    """Draws re-timings, from the timetable and the rows' times and places alone. It never sees behaviour."""

    sources: Sources
    rows: Windows

    def draw(self, count: int, rng: np.random.Generator, alpha: float = 0.05) -> list[Change]:
        """Draw up to `count` re-timings for a test at `alpha`."""
        if self._shuffles(alpha):
            return self._days.shuffles(min(count, self.count(alpha)), rng)
        return self._turns(count, rng)

    def count(self, alpha: float) -> int:
        """Count the re-timings that a test at `alpha` can draw from."""
        return count_shuffles(self.distinct + 1) if self._shuffles(alpha) else self.distinct

    def _shuffles(self, alpha: float) -> bool:
        """Tell whether whole days give too few turns of the ring, and more shuffles."""
        are_too_few = self.cycle.unit % DAY == 0 and (self.distinct + 1) * alpha < 1 - 1e-9
        return are_too_few and count_shuffles(self.distinct + 1) > self.distinct

    def _turns(self, count: int, rng: np.random.Generator) -> list[Change]:
        """Draw turns of the ring. With no change they form a group, so any few of them give an exact test."""
        chosen = rng.choice(self.distinct, min(count, self.distinct), replace=False)
        return [Retiming(self.cycle, int(units) + 1) for units in chosen]

    @cached_property
    def _days(self) -> Days:
        times, closeness = self._probe(self.cycle.periods)
        return Days.of(self.cycle.periods, self.cycle.unit, times, closeness.mean(axis=1))

    @cached_property
    def distinct(self) -> int:
        """How many turns of the ring there are, besides no change."""
        return self.cycle.size(self._times) - 1

    @cached_property
    def cycle(self) -> Cycle:
        """The ring: of whole days if there are plenty or the traffic has a daily cycle, and else of steps."""
        days = max(round(self._step / DAY), 1) * DAY
        cycle = self._ring(days, 0)
        if cycle.size(self._times) >= _AMPLE_DAYS:
            return cycle
        if self._step < DAY and not self._has_daily_cycle():
            return self._ring(self._step, 0)
        margin = days
        while cycle.size(self._times) < _WANTED_DAYS and margin < _WANTED_DAYS * DAY and self._step < DAY:
            cycle = self._ring(days, margin)
            margin = 2 * margin
        return cycle

    def sentence(self, alpha: float) -> str:
        """Say how the timetable was moved, for the methods text."""
        span = describe_duration((np.diff(self.cycle.periods).sum() + 1) / SECOND)
        if self._shuffles(alpha):
            return (
                f"Whole days of the timetable were shuffled within the {span} covered, which keeps its daily cycle. "
                "Only shuffles with spells like the real ones were used, and the sources' places stayed."
            )
        by = f"a multiple of {describe_duration(self.cycle.unit / SECOND)}"
        if self.cycle.unit % DAY == 0:
            by = "whole days, which keeps its daily cycle"
        return f"The whole timetable of the sources was moved round the {span} covered, by {by}. Their places stayed."

    def objection(self, alpha: float) -> str | None:
        """Say why re-timing cannot give a test at `alpha`, or return None if it can."""
        closeness = self._probed[1].mean(axis=1)
        if np.abs(np.diff(closeness)).sum() <= (_FEWEST_SWITCHES - 0.5) * np.ptp(closeness):
            return (
                f"The sources come or go fewer than {_FEWEST_SWITCHES} times while the animals are tracked. That is no "
                "timetable, and cannot be told from a change of season."
            )
        needed = f"A test at {alpha:g} needs {np.ceil(1 / alpha - 1e-9) - 1:.0f}."
        if (self.count(alpha) + 1) * alpha < 1 - 1e-9:
            reason = " by whole days, which keep its daily cycle" if self.cycle.unit % DAY == 0 else ""
            return f"The timetable can be moved in only {self.count(alpha)} ways{reason}. {needed}"
        if not self._shuffles(alpha) and self._repeats > alpha + 1e-9:
            ways = np.ceil(1 / self._repeats) - 1
            return f"The timetable repeats itself, so it has about {ways:.0f} re-timings that differ. {needed}"
        return _always_there(*self._trial) or self.pursuit

    @cached_property
    def pursuit(self) -> str | None:
        """Say so if the sources seem to seek the animals."""
        return _pursuit(*self._trial) if self.distinct else None

    @cached_property
    def _repeats(self) -> float:
        """The share of all turns of the ring, with that of no change, that give the real timetable again."""
        times, closeness = self._probed
        spacing = np.diff(times).min()
        # Whole days share the daily cycle by design, so only what differs between days can repeat.
        phase = times % DAY // spacing if self.cycle.unit % DAY == 0 else np.zeros(len(times))
        swings = (closeness - pd.DataFrame(closeness).groupby(phase).transform("mean").to_numpy()).round(6)
        cells = np.flatnonzero(within(self.cycle.periods, times))
        turns = 1 + np.random.default_rng(0).permutation(self.distinct)[:_MOST_COMPARED]
        repeats = 0
        for units in turns:
            moved = self.cycle.moved(times[cells], units)
            other = np.searchsorted(times, moved - spacing // 2).clip(max=len(times) - 1)
            probed = np.abs(times[other] - moved) <= spacing
            real = swings[cells[probed]]
            retimed = swings[other[probed]]
            repeats += np.vdot(real, retimed) > _REPEAT * np.linalg.norm(real) * np.linalg.norm(retimed)
        return (1 + self.distinct * repeats / len(turns)) / (1 + self.distinct)

    @cached_property
    def _trial(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the distances of a sample of rows: the real ones [rows], and after a few turns [draws, rows]."""
        rng = np.random.default_rng(0)
        sample = self.rows.take(np.sort(rng.permutation(len(self.rows))[:_TRIAL_ROWS]))
        changes = [Change(), *self._turns(_TRIALS, rng)]
        paths = Paths([change.seen_by_sources(sample) for change in changes])
        distances = self.sources.nearest_to(paths, with_places=False).distance.reshape(len(changes), -1)
        return distances[0], distances[1:]

    @property
    def _times(self) -> np.ndarray:
        return self.rows.times[0]

    @property
    def _step(self) -> int:
        return self.rows.step or HOUR

    def _ring(self, unit: int, margin: int) -> Cycle:
        """Take the spells in which animals are tracked, widened by a margin and to whole units, where covered."""
        bridge = max(DAY, 2 * self._step)
        spells = around(self._times, bridge) + np.array([bridge, -bridge])
        spells[:, 1] += -(spells[:, 1] - spells[:, 0] + 1) % unit
        spells = union(spells)
        covered = self.sources.periods
        if covered is None:  # a timetable says nothing of the times before its first entry or after its last
            switches = np.empty(0, np.int64) if self.sources.fixed is None else self.sources.fixed.periods.ravel()
            known = np.concatenate([spells.ravel(), switches[np.abs(switches) < EVER]])
            if self.sources.reports:
                known = np.append(known, [self.sources.reports.time.min(), self.sources.reports.time.max()])
            covered = np.array([[known.min(), known.max()]])
        return Cycle(intersection(union(spells + np.array([-margin, margin])), covered), unit)

    @cached_property
    def _probed(self) -> tuple[np.ndarray, np.ndarray]:
        return self._probe(self._ring(self._step, 0).periods)

    def _probe(self, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return regular times, and how close sources then come to a few of the rows [times, rows], from 0 to 1."""
        cell = int(min(HOUR, max(self._step, np.diff(periods).sum() // (_PROBES // 4))))
        times = np.concatenate([np.arange(start, end + 1, cell) for start, end in periods])
        rows = np.random.default_rng(0).integers(len(self.rows), size=np.clip(_PROBES // len(times), 2, 16))
        places = np.tile(self.rows.embedded[0, rows], (3, len(times), 1))
        knots = np.repeat(times, len(rows)) + np.array([[-cell // 2], [0], [cell // 2]])
        distance = self.sources.nearest(Windows(self.rows.space, None, places, knots, self.rows.step)).distance
        apart = distance[np.isfinite(distance) & (distance > 0)]
        scale = np.quantile(apart, 0.25) if len(apart) else 1
        return times, (scale / (scale + distance)).reshape(len(times), -1).round(6)

    def _has_daily_cycle(self) -> bool:
        """Test whether the days agree on a harmonic of 24, 12 or 8 hours, by the F test of their mean."""
        times = self._probed[0]
        closeness = self._probed[1].mean(axis=1)
        day = np.unique((times - times[0]) // DAY, return_inverse=True)[1]
        days = day.max() + 1
        spread = closeness.var()
        if days < 2 or spread == 0:
            return False
        swings = closeness - (np.bincount(day, closeness) / np.bincount(day))[day]
        for harmonic in (1, 2, 3):
            waves = swings * np.exp(2j * np.pi * harmonic * (times % DAY) / DAY)
            of_day = np.bincount(day, waves.real) + 1j * np.bincount(day, waves.imag)
            if 2 * abs(waves.mean()) ** 2 > _DAILY_SHARE * spread:
                disagreement = of_day.var() / np.mean(np.abs(of_day) ** 2)
                if disagreement ** (days - 1) < _DAILY_P:
                    return True
        return False


def _always_there(real: np.ndarray, retimed: np.ndarray) -> str | None:
    """Say so if distances [draws, rows] after re-timing are mostly the real ones [rows], where those are short."""
    near = np.argsort(real)[: min(np.isfinite(real).sum(), max(len(real) // 10, 1))]
    unchanged = np.isclose(retimed[:, near], real[near], rtol=0.05, atol=0.001).mean(axis=0) > 0.9
    if 2 * unchanged.sum() > len(near):
        return (
            f"Re-timing leaves {unchanged.mean():.0%} of the shortest distances as they are: the nearest source is "
            "mostly one that is always there, or that does the same every day."
        )
    return None


def _pursuit(real: np.ndarray, retimed: np.ndarray) -> str | None:
    """Say so if far fewer distances [draws, rows] are short after re-timing than of the real ones [rows]."""
    order = np.argsort(real)[: np.isfinite(real).sum()]
    for cut in real[order[19::20]][2 ** np.arange(int(len(order) // 20).bit_length()) - 1]:
        count = (real <= cut).sum()
        counts = (retimed <= cut).sum(axis=1)
        if count > max(4 * counts.mean(), 2 * counts.max()):
            near = Unit.suiting(cut, "km").amount(cut)
            return (
                f"The sources seem to seek the animals: {count / len(real):.1%} of rows lie within {near} of "
                f"one, but {counts.mean() / len(real):.1%} once they are re-timed."
            )
    return None
