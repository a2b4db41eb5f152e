"""Decoys: the layout of the sources, turned and moved to other ground that the animals use about as much."""

from dataclasses import replace

import numpy as np

from thmm_torch.geometry.changes import Change, Move
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.windows import Windows

SENTENCE = (
    "Each decoy is the whole layout of the sources, with the same timetable, turned and moved to a place that the "
    "animals approach about as often."
)
_SAMPLE_ROWS = 600  # on which placings are compared; more would be slower and little surer
_AT_ONCE = 100  # placings
_POOL = 10  # placings tried for each decoy, at most
_SHARES = np.array([0.01, 0.03, 0.1, 0.25, 0.5])  # of the rows, nearest first, at whose distances placings are compared
_ALIKE = np.log(2)  # a placing is like the real one if no share differs by more than this log


def draw_decoys(sources: Sources, rows: Windows, count: int, rng: np.random.Generator) -> list[Change]:
    """Take the first placings that are like the real one, and the most like it if those are too few.

    A placing that happens to lie on the real one is not turned away. If only the colony is as well used as a source
    at the colony, the data cannot tell the two apart, and the test must say so.
    """
    rows = Change().seen_by_sources(rows)
    real = sources.nearest(rows).distance
    exposed = np.flatnonzero(np.isfinite(real))
    if not len(exposed) or not count:
        return []
    chosen = exposed[_evenly(len(exposed), rng)]
    sample = rows.take(chosen)
    real = real[chosen]
    rows = rows.take(exposed)
    order = np.argsort(real)
    cuts = real[order[(_SHARES * len(order)).astype(int)]]
    near = sample.embedded[0, order[: len(order) // 4 + 1]]

    moves: list[Move] = []
    unlike = np.empty(0)
    while (unlike <= _ALIKE).sum() < count and len(moves) < _POOL * max(count, _AT_ONCE):
        batch = _propose(rows, near, rng)
        moved = np.concatenate([move.seen_by_sources(sample).embedded for move in batch], axis=1)
        distances = sources.nearest(replace(sample, embedded=moved, times=np.tile(sample.times, len(batch)))).distance
        differences = _log_counts(distances.reshape(len(batch), -1), cuts) - _log_counts(real, cuts)
        moves += batch
        unlike = np.append(unlike, np.abs(differences).max(axis=1))
    best = np.argsort(np.maximum(unlike, _ALIKE), kind="stable")[:count]
    return [moves[index] for index in np.sort(best)]


def _evenly(size: int, rng: np.random.Generator) -> np.ndarray:
    """Sample rows at even spacing, since neighbouring rows say much the same."""
    if size <= _SAMPLE_ROWS:
        return np.arange(size)
    return ((np.arange(_SAMPLE_ROWS) + rng.random(_SAMPLE_ROWS)) * size / _SAMPLE_ROWS).astype(int)


def _propose(rows: Windows, near: np.ndarray, rng: np.random.Generator) -> list[Move]:
    """Draw placings. Each stands to some row as the real layout stands to a row near it, but faces any way."""
    pivots = near[rng.integers(len(near), size=_AT_ONCE)]
    targets = rows.embedded[0, rng.integers(len(rows), size=_AT_ONCE)]
    angles = rng.uniform(0, 2 * np.pi, _AT_ONCE)
    turns = np.tile(np.eye(3), (_AT_ONCE, 1, 1))
    turns[:, 0, 0] = turns[:, 1, 1] = np.cos(angles)
    turns[:, 0, 1] = np.sin(angles)
    turns[:, 1, 0] = -np.sin(angles)
    rotations = rows.space.frames(pivots).swapaxes(-1, -2) @ turns @ rows.space.frames(targets)
    return list(map(Move, pivots, targets, rotations))


def _log_counts(distances: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Count the rows within each cut, with a few added so that the noise of a small count weighs little."""
    return np.log((distances[..., None] <= cuts).sum(axis=-2) + 3)
