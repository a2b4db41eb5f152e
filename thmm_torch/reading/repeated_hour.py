"""The hour that comes twice when the clocks go back, and which of the two a row means."""

import numpy as np
import pandas as pd

from thmm_torch.reading.options import ReadOptions
from thmm_torch.reading.times import Complaint, clock_change_remedy

# The share of a track's steps that must go forwards, for the order of its rows to count as their order in time. It lets
# a few stray rows pass; shuffled rows come to about a half.
_IN_ORDER = 0.95


def settle(readings: np.ndarray, tracks: np.ndarray | None, options: ReadOptions, complain: Complaint) -> np.ndarray:
    """Choose between the earlier and the later reading [rows, 2] of each time, by the order of each track's rows."""
    earlier, later = readings.view(np.int64).T
    chosen = earlier.copy()
    unsettled = earlier != later
    if tracks is not None and unsettled.any():
        timed = np.flatnonzero(~np.isnat(readings[:, 0]))
        labels = pd.factorize(tracks[timed])[0]
        sequences = [(timed[labels == label], True) for label in np.unique(labels[unsettled[timed]])]
        # A file in order of time also settles a track that has only one row in the hour.
        for rows, is_one_track in (*sequences, (timed, False)):
            for run, is_later in _settled_runs(earlier[rows], later[rows], is_one_track):
                in_run = rows[run]
                is_open = unsettled[in_run]
                chosen[in_run[is_open]] = np.where(is_later, later[in_run], earlier[in_run])[is_open]
                unsettled[in_run] = False
    if unsettled.any():
        problem = f"is repeated when the clocks change in {options.timezone}, and the order of rows does not settle it"
        raise complain(unsettled, problem, clock_change_remedy(options))
    return chosen.view("datetime64[ns]")


def _settled_runs(earlier: np.ndarray, later: np.ndarray, is_one_track: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """Find the runs of repeated times in which the clock goes back once, each with a mask of the rows after that."""
    order = np.arange(len(earlier))
    steps = np.diff(earlier[earlier == later])
    if (steps < 0).sum() > (steps > 0).sum():  # the newest row comes first
        order = order[::-1]
        steps = -steps
    if (steps >= 0).sum() < _IN_ORDER * len(steps):
        return []
    earlier = earlier[order]
    later = later[order]
    repeated = np.flatnonzero(earlier != later)
    settled = []
    for run in np.split(repeated, np.flatnonzero(np.diff(repeated) > 1) + 1):
        within = np.diff(earlier[run])
        turns = np.flatnonzero(within < 0)
        step_before = earlier[run[:1]] - earlier[: run[0]][-1:]  # each is empty at an end of the track
        step_after = earlier[run[-1] + 1 :][:1] - later[run[-1]]
        around = np.concatenate([step_before, step_after])
        # Two equal times may also be one row written twice, unless the track has a row every hour.
        if len(turns) == 0 and is_one_track and (around <= 1.5 * (later - earlier)[run[0]]).any():
            turns = np.flatnonzero(within == 0)
        if len(turns) == 1 and (around > 0).all():
            settled.append((order[run], np.arange(len(run)) > turns[0]))
    return settled
