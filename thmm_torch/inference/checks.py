"""Checking a fit by simulation: do data drawn from it look like the real data?"""

import numpy as np
import pandas as pd

from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.families.base import ANGLE
from thmm_torch.model.simulation import child_seed, simulate

_LAGS = (1, 5)


def simulation_check(problem: Problem, fit: Fits, draws: int, seed: int) -> pd.DataFrame:
    data = problem.data
    size = problem.samples_at_once(1)
    seeds = [child_seed(seed, "check", number) for number in range(draws)]
    track = data.tracks.track_of_row.cpu().numpy()

    def described(observations: dict) -> pd.DataFrame:
        columns: dict[tuple[str, str], np.ndarray] = {}
        for stream, family in problem.model.encoding.families.items():
            x = observations[stream].cpu().numpy()
            name = stream
            if family.support is ANGLE:
                name = f"cos({stream})"
                x = np.cos(x)
            columns |= {(name, statistic): values for statistic, values in _statistics(x, track).items()}
        return pd.DataFrame(columns)

    observed = described(data.observations).iloc[0]
    batches = (seeds[first : first + size] for first in range(0, draws, size))
    simulated = pd.concat(
        described(simulate(problem.model, fit.theta, fit.controls, problem.bound, b)[1]) for b in batches
    )
    tail = np.minimum((simulated >= observed).sum(), (simulated <= observed).sum())
    columns = {"observed": observed, "lower": simulated.quantile(0.025), "upper": simulated.quantile(0.975)}
    frame = pd.DataFrame(columns | {"p_value": (2 * (tail + 1) / (draws + 1)).clip(upper=1)})
    return frame.rename_axis(["stream", "statistic"]).reset_index()


def _statistics(x: np.ndarray, track: np.ndarray) -> dict[str, np.ndarray]:
    """Give statistics, each [draws], of values x [draws, rows] that are missing on the same rows."""
    present = ~np.isnan(x[0])
    values = x[:, present]
    mean = values.mean(1)
    spread = values.std(1)
    statistics = {"mean": mean, "sd": spread}
    quantiles = np.quantile(values, [0.05, 0.5, 0.95], 1)
    statistics |= dict(zip(("5% quantile", "median", "95% quantile"), quantiles, strict=True))
    standard = (x - mean[:, None]) / np.where(spread > 0, spread, 1)[:, None]
    for lag in _LAGS:
        pairs = present[lag:] & present[:-lag] & (track[lag:] == track[:-lag])
        if pairs.any():
            statistics[f"autocorrelation at lag {lag}"] = (standard[:, lag:] * standard[:, :-lag])[:, pairs].mean(1)
    return statistics
