"""Noticing that rows were removed from a table by their distance from the sources.

The sources still tell the distance just beyond each end of a track. If the rows went for any other reason, that is as
often nearer as further.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from thmm_torch.geometry.arrays import nanoseconds
from thmm_torch.geometry.scene import DISTANCE, Scene

_CUTS = np.arange(1, 20) / 20
_CHANCE = 1e-5  # for each of about 40 comparisons
_LOPSIDED = 4  # times as many ends cross a distance one way as the other
_ONE_STEP = 1.5  # usual steps


def which_were_removed(scene: Scene, starts: np.ndarray) -> str:
    """Say "near" or "far from" the sources, or nothing. The scene is in fitting order, with tracks from `starts`."""
    if scene.times is None or len(scene.known) < len(scene) // 2:
        return ""
    rows, beyond = _beyond_the_ends(scene, starts)
    if not len(rows):
        return ""
    distances = _distances(scene)
    at_end = distances[rows]
    covered = distances[scene.known]
    moments = nanoseconds(scene.times)[rows] // max(scene.steps.usual, 1)

    def events(ends: np.ndarray) -> int:
        """Count the moments at which some ends lie. Tracks that end together meet the same ship."""
        return len(np.unique(moments[ends]))

    # By chance, a row is nearer than all the others, or further, about once in the table.
    outside = {"near": events(beyond < covered.min()), "far from": events(beyond > covered.max())}
    chances = {side: special.bdtrc(count - 1, len(rows), 2 / (len(covered) + 2)) for side, count in outside.items()}
    for cut in np.unique(np.quantile(np.append(at_end, beyond), _CUTS, method="lower")):
        inward = events((beyond <= cut) & (at_end > cut))
        outward = events((beyond > cut) & (at_end <= cut))
        for side, count, opposite in (("near", inward, outward), ("far from", outward, inward)):
            if count > _LOPSIDED * opposite:  # McNemar's exact test
                chances[side] = min(chances[side], special.bdtrc(count - 1, count + opposite, 0.5))
    return " and ".join(side for side, chance in chances.items() if chance < _CHANCE)


def _beyond_the_ends(scene: Scene, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and last rows of tracks, and the distance one step further out, which is inf with no source.

    A prepared row knows where its neighbours were. For any other, the animal is taken to stay where it is.
    """
    steps = scene.steps
    rows = []
    points = []
    times = []
    for side, sign, ends in ((0, -1, starts[:-1]), (2, 1, starts[1:] - 1)):
        places = np.flatnonzero(np.isin(scene.known, ends))
        apart = np.abs(steps.times[side, places] - steps.times[1, places])
        is_known = (apart > 0) & (apart <= _ONE_STEP * steps.usual)
        rows.append(scene.known[places])
        points.append(np.where(is_known[:, None], steps.points[side, places], steps.points[1, places]))
        times.append(steps.times[1, places] + sign * np.where(is_known, apart, steps.usual))
    row = np.concatenate(rows)
    beyond = replace(scene, points=np.concatenate(points), times=np.concatenate(times), tracks=np.arange(len(row)))
    if not len(beyond.known):
        return row[:0], np.empty(0)
    return row[beyond.known], _distances(beyond)[beyond.known]


def _distances(scene: Scene) -> np.ndarray:
    return scene.measure([DISTANCE])[DISTANCE].fillna(np.inf).to_numpy()
