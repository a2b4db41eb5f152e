"""Why the paper's rule finds thresholds that are not there, from the starts that a study has already fitted."""

from math import comb

import numpy as np
import pandas as pd


def detection_chances(starts: pd.DataFrame, count: int) -> np.ndarray:
    """[data sets] the chance that the best of `count` starts, picked at random from those fitted, opens a gate.

    It is exact: the start in place k, from 0, wins if it is picked and the other picks all come from below it.
    """
    ranked = starts.sort_values(["dataset", "rank_score"], ascending=[True, False], kind="stable")
    opens = ranked["opens"].to_numpy(float).reshape(ranked["dataset"].nunique(), -1)
    total = opens.shape[1]
    return opens @ np.array([comb(total - 1 - k, count - 1) / comb(total, count) for k in range(total)])


def best_open_gains(starts: pd.DataFrame) -> np.ndarray:
    """[data sets] the most that a start with an open gate gains over the plain HMM; -inf if none has one."""
    return starts["gain"].where(starts["opens"], -np.inf).groupby(starts["dataset"]).max().to_numpy()


def start_counts(most: int) -> list[int]:
    return [*(count for count in (1, 2, 5, 10, 20, 50, 100) if count < most), most]
