"""From reports of moving sources to their paths: which reports are one source's, and which are joined."""

import math
from typing import NamedTuple

import numpy as np

from thmm_torch.geometry.arrays import HOUR, runs
from thmm_torch.geometry.backend import BATCH
from thmm_torch.geometry.space import Space

SLACK_KM = 1.0  # a shorter jump is an error of position or of time, not another source
_FEWEST_OF_A_SOURCE = 3  # fewer reports that lie apart are wild positions


class Sightings(NamedTuple):
    source: np.ndarray  # [reports], the code of a label
    time: np.ndarray  # [reports], in nanoseconds
    points: np.ndarray  # [reports, 2]

    def take(self, rows: np.ndarray) -> "Sightings":
        return Sightings(self.source[rows], self.time[rows], self.points[rows])

    def order(self) -> np.ndarray:
        return np.lexsort((self.time, self.source))

    def sort(self) -> np.ndarray:
        """Sort by source and time in place, which keeps the peak of memory low. Return the places before the sort."""
        order = self.order().astype(np.int32)
        for values in (self.source, self.time, *self.points.T):
            values[:] = values[order]
        return order

    def followed_within(self, longest: int) -> np.ndarray:
        """Mark the sorted reports whose source reports again within this time."""
        followed = np.zeros(len(self.time), dtype=bool)
        followed[:-1] = (np.diff(self.source) == 0) & (np.diff(self.time) <= longest)
        return followed

    def jumps(self, space: Space, speed_kmh: float, slack_km: float = 0.0) -> np.ndarray:
        """Mark the reports from which the next cannot be reached."""
        jumps = np.zeros(len(self.time), dtype=bool)
        for start in range(0, len(jumps) - 1, BATCH):
            part = slice(start, start + BATCH + 1)
            lengths = np.linalg.norm(np.diff(space.embed(self.points[part]), axis=0), axis=1)
            jumps[start : start + len(lengths)] = lengths > speed_kmh * np.diff(self.time[part]) / HOUR + slack_km
        return jumps


def part_shared_labels(
    sightings: Sightings, jumps: np.ndarray, space: Space, speed_kmh: float, max_gap: int
) -> tuple[Sightings, list[int]]:
    """Give a new code to each further source that shares a label with jumps, and to each wild position.

    Also returns the codes of the labels that several sources plainly share.
    """
    source = sightings.source.copy()
    unused = sightings.source.max() + 1
    shared = []
    for rows in runs(sightings.source):
        if jumps[rows].any():
            code = source[rows.start]
            hours = (sightings.time[rows] - sightings.time[rows.start]) / HOUR
            path = _paths(space.embed(sightings.points[rows]), hours, speed_kmh, max_gap / HOUR)
            source[rows] = np.where(path == 0, code, unused + path - 1)
            unused += path.max()
            if (np.bincount(path) >= _FEWEST_OF_A_SOURCE).sum() > 1 and jumps[rows].sum() >= _FEWEST_OF_A_SOURCE:
                shared.append(int(code))
    return sightings._replace(source=source), shared


def _paths(embedded: np.ndarray, hours: np.ndarray, speed_kmh: float, max_gap_hours: float) -> np.ndarray:
    """Number the paths of one label: a report continues the nearest recent path from which it can be reached."""
    recent: dict[int, tuple[list[float], float]] = {}  # each path's last place and time
    paths = []
    count = 0
    for place, hour in zip(embedded.tolist(), hours.tolist(), strict=True):
        recent = {path: last for path, last in recent.items() if hour - last[1] <= max_gap_hours}
        reachable = [
            (length, path)
            for path, (last_place, last_hour) in recent.items()
            if (length := math.dist(place, last_place)) <= speed_kmh * (hour - last_hour) + SLACK_KM
        ]
        if reachable:
            path = min(reachable)[1]
        elif recent:
            path = count = count + 1
        else:
            path = 0
        recent[path] = (place, hour)
        paths.append(path)
    return np.array(paths)
