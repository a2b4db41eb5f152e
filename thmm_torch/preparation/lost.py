"""Reports that could not be used. A source was there all the same, so they must not pass for its absence."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from thmm_torch.geometry.arrays import around, intersection, outside, union, within
from thmm_torch.geometry.moving import Reports
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.space import Space
from thmm_torch.geometry.windows import Windows
from thmm_torch.preparation.paths import Sightings

_SAME_KM = 0.01  # a lost source must be nearer by more than this to count as the nearest


@dataclass(frozen=True)
class LostReports:
    """The stretches in which a source reported, and yet its usable reports do not place it."""

    count: int
    periods: np.ndarray  # [periods, 2], sorted and apart
    guessed: Reports  # roughly where the sources were, as far as anything shows

    @classmethod
    def of(
        cls, lost: Sightings, no_fix: np.ndarray, usable: Sightings, space: Space, max_gap: int, window: int
    ) -> "LostReports | None":
        """Find the stretches that lost reports leave open. None if usable reports bridge them all.

        `no_fix` marks reports that say that their source has no fix. In a wide area there are always some, so they open
        no period while other sources are placed.
        """
        beside = usable.take(np.isin(usable.source, lost.source))
        both = Sightings(*map(np.concatenate, zip(beside, lost, strict=True)))
        order = both.order()
        both = both.take(order)
        is_lost = order >= len(beside.time)
        before, after = _usable_neighbours(both.source, is_lost)
        bridged = (before >= 0) & (after >= 0) & (both.time[after] - both.time[before] <= max_gap)
        open_rows = is_lost & ~bridged
        if not open_rows.any():
            return None

        start = np.where(before < 0, after, before)
        end = np.where(after < 0, before, after)
        rows = np.flatnonzero(open_rows & (start >= 0) & np.isnan(both.points).any(axis=1))
        start = start[rows]
        end = end[rows]
        fraction = (both.time[rows] - both.time[start]) / np.maximum(both.time[end] - both.time[start], 1)
        both.points[rows] = space.between(both.points[start], both.points[end], fraction * (start != end))

        linked = both.followed_within(max_gap) & (open_rows | np.roll(open_rows, -1))
        excused = np.append(np.zeros(len(beside.time), dtype=bool), no_fix)[order]
        excused &= within(around(usable.time, max_gap), both.time)
        blind = open_rows & ~excused
        spans = np.flatnonzero(linked & (blind | np.roll(blind, -1)))
        around_reports = both.time[blind, None] + [-window, window]
        between_reports = both.time[np.column_stack([spans, spans + 1])]
        periods = np.vstack([around_reports, between_reports])

        placed = ~np.isnan(both.points).any(axis=1)
        linked &= placed & np.roll(placed, -1)
        kept = placed & (open_rows | linked | np.roll(linked, 1))
        guessed = Reports(space, both.time[kept], both.points[kept], linked[kept], window, {})
        return cls(int(open_rows.sum()), union(periods), guessed)

    def cut_from(self, covered: np.ndarray, reports: Reports) -> np.ndarray:
        """Take out of some periods the times at which reports were lost and no source is placed."""
        ends = np.where(reports.linked, np.roll(reports.time, -1), reports.time + reports.window)
        placed = union(np.column_stack([reports.time - reports.window, ends]))
        return intersection(covered, outside(intersection(self.periods, outside(placed))))

    def leave_open(self, sources: Sources, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Mark the rows that would have no source in range, and those to which a lost one was probably the nearest."""
        windows = Windows.of(sources.space, points[None], times[None], 0)
        distance = sources.nearest(windows).distance
        limit = sources.max_distance_km or np.inf
        unknown = within(self.periods, times) & (np.isinf(distance) | (distance > limit))
        if len(self.guessed):
            unknown |= self.guessed.nearest(windows).distance < np.minimum(distance - _SAME_KM, limit)
        return unknown


def times_by_order(stamps: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Guess each missing time from the rows around it: those of its source, or else those of the file."""
    missing = np.isnat(stamps)
    if not missing.any() or missing.all():
        return stamps
    known = pd.Series(np.where(missing, np.nan, stamps.view(np.int64)))
    by_source = known.groupby(codes)
    before = by_source.ffill()
    after = by_source.bfill()
    rank = by_source.cumcount().astype(float)
    first = rank.mask(missing).groupby(codes).ffill()
    last = rank.mask(missing).groupby(codes).bfill()
    guesses = before + (after - before) * (rank - first) / (last - first).clip(lower=1)
    guesses = guesses.fillna(known.interpolate(limit_direction="both"))
    return np.where(missing, guesses.to_numpy().astype(np.int64).view("datetime64[ns]"), stamps)


def _usable_neighbours(source: np.ndarray, is_lost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the usable report of the same source at or before each report, and at or after it; -1 if there is none."""
    by_source = pd.Series(np.arange(len(source))).mask(is_lost).groupby(source)
    return by_source.ffill().fillna(-1).to_numpy(dtype=np.int64), by_source.bfill().fillna(-1).to_numpy(dtype=np.int64)
