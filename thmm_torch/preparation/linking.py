"""Which reports of a moving source are joined, judged from its own rate of reports and its own speed."""

import numpy as np

from thmm_torch.geometry.arrays import DAY, HOUR, dot, length
from thmm_torch.geometry.space import Space
from thmm_torch.preparation.paths import SLACK_KM, Sightings

USUAL_GAP = HOUR  # is always bridged, unless the user sets source_max_gap
LONGEST_GAP = DAY  # is never bridged, unless the user does
_INTERVALS = 3  # a source may miss two reports in a row, as an animal may miss two fixes
_FEWEST_INTERVALS = 3  # that show a rate
# The quantile that is taken as a source's interval. Where passages and absences alternate, it is a passage.
_USUAL = 0.4
_NEIGHBOURS = np.array([[-2, -1], [1, 2]])  # the intervals on each side of a gap
_SAMPLE = 1_000_000  # reports, from which the rate and the speed of all sources are judged


def within_own_rate(sightings: Sightings) -> np.ndarray:
    """Mark the sorted reports whose source reports again within an hour, or within three of its usual intervals.

    The usual interval is the source's, or if longer that on either side of the gap, since a vessel at anchor or out at
    sea is heard less often. A source with too few reports takes that of the others.
    """
    linked = sightings.followed_within(USUAL_GAP)
    gaps = np.flatnonzero(sightings.followed_within(LONGEST_GAP - 1) & ~linked)
    if not len(gaps):
        return linked
    source = sightings.source
    time = sightings.time
    codes, of_gap = np.unique(source[gaps], return_inverse=True)
    first = np.searchsorted(source, codes)
    stop = np.searchsorted(source, codes, side="right")
    of_all = _usual(np.diff(time[:_SAMPLE])[np.diff(source[:_SAMPLE]) == 0]) or 0
    usual = np.array([_usual(np.diff(time[a:b])) or of_all for a, b in zip(first, stop, strict=True)])[of_gap]

    around = gaps[:, None, None] + _NEIGHBOURS
    is_own = (around >= first[of_gap, None, None]) & (around < stop[of_gap, None, None] - 1)
    around = around.clip(0, len(time) - 2)
    nearby = np.where(is_own, time[around + 1] - time[around], 0).min(axis=2).max(axis=1)
    linked[gaps] = time[gaps + 1] - time[gaps] <= _INTERVALS * np.maximum(usual, nearby)
    return linked


def _usual(intervals: np.ndarray) -> float | None:
    return float(np.quantile(intervals, _USUAL, method="lower")) if len(intervals) >= _FEWEST_INTERVALS else None


def believable_speed(sightings: Sightings, space: Space, least_kmh: float) -> float:
    """Return a speed that these sources do not reach: twice what they keep up for two legs, as aircraft do."""
    sample = sightings.take(np.arange(min(len(sightings.time), _SAMPLE)))
    legs = np.diff(space.embed(sample.points), axis=0)
    hours = np.diff(sample.time) / HOUR
    speeds = np.where((np.diff(sample.source) == 0) & (hours > 0), length(legs) / np.maximum(hours, 1e-12), 0)
    kept_up = np.minimum(speeds[:-1], speeds[1:])[dot(legs[:-1], legs[1:]) > 0]
    fast = kept_up[kept_up > least_kmh / 2]
    return max(least_kmh, round(2 * np.quantile(fast, 0.9), -1)) if len(fast) else least_kmh


def has_left(sightings: Sightings, gaps: np.ndarray, linked: np.ndarray, rows: np.ndarray, space: Space) -> np.ndarray:
    """Mark the gaps that a source plainly spent elsewhere: it sailed away from the animals, and came back towards them.

    `gaps` are the reports before each gap, and `rows` the animals' embedded places.
    """
    centre = np.median(rows, axis=0)
    reach = np.quantile(length(rows - centre), 0.5)
    left = linked[gaps - 1] & linked[gaps + 1]
    for end, inner in ((gaps, gaps - 1), (gaps + 1, (gaps + 2).clip(max=len(linked) - 1))):
        place = space.embed(sightings.points[end])
        before = space.embed(sightings.points[inner])
        outwards = length(place - centre) - length(before - centre)
        left &= (length(place - centre) > reach + SLACK_KM) & (outwards > np.maximum(length(place - before) / 2, 0.05))
    return left
