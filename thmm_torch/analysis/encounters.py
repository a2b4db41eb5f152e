"""Behaviour around close encounters, as plain averages: in the data, and in draws from a null distribution."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from thmm_torch.analysis.findings import Findings
from thmm_torch.analysis.setup import Setup
from thmm_torch.errors import InputError
from thmm_torch.fitting.curvature import as_undisturbed
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.detection import DetectionSettings, nulls_of
from thmm_torch.inference.nulls.base import JOINT, Draws, Null
from thmm_torch.inference.nulls.sources import DecoyNull
from thmm_torch.model.components.lingering import DURATION
from thmm_torch.model.families import Categorical, Family
from thmm_torch.model.families.base import ANGLE

_DRAWS = 19  # the fewest among which the data are the most extreme one time in twenty
# Rows on each side of an encounter: the usual number, and the most for a response that lingers.
_USUAL_REACH = 8
_LONGEST_REACH = 60


class Encounters(NamedTuple):
    """Averages around encounters. An encounter is a run of rows beyond the threshold, with its strongest at lag 0."""

    seen: int  # how many the data have
    lags: np.ndarray  # [lags] in rows
    means: dict[str, tuple[str, np.ndarray]]  # by stream: what is averaged, and [1 + draws, lags] with the data first
    draws_name: str


def encounters(setup: Setup, findings: Findings) -> Encounters:
    """Average the streams around encounters with the detected thresholds, or with none the best candidates."""
    table = findings.thresholds
    estimates = table["estimate"].where(table["detected"]) if table["detected"].any() else table["estimate"]
    if estimates.isna().all():
        raise InputError("The fit has no threshold, and so no encounters. The note in result.thresholds says why.")
    steps = setup.pipeline.tested_problems()
    shown = int(estimates.notna().argmax()) if steps[1:] else 0  # of several zones, the first that has a radius
    problem = steps[shown]
    scale = problem.model.encoding.scale
    assert scale is not None
    cuts = scale.to_exposure(estimates[shown : shown + problem.model.groups].to_numpy(float))
    lingering = findings.response["estimate"][findings.response["parameter"].str.endswith(DURATION)].dropna()
    reach = int(np.clip(2 * max(lingering, default=0), _USUAL_REACH, _LONGEST_REACH))
    lags = np.arange(-reach, reach + 1)
    track = problem.data.tracks.track_of_row.cpu().numpy()

    null = _null(problem, setup.settings.detection)
    undisturbed = as_undisturbed(problem, findings.plain.as_fits(problem.plain))
    families = setup.model.encoding.families
    counts = []
    averages = []
    for number in (None, *range(_DRAWS)):  # one at a time, since each is as long as the data
        draws = [] if number is None else [Draws(setup.settings.seed, JOINT, range(number, number + 1))]
        data = null.samples(undisturbed, draws).data if draws else problem.data
        value, group = (x[0].cpu().numpy() for x in data.exposures)
        is_near = (group >= 0) & (value > cuts[group.clip(min=0)])
        peaks = strongest_rows(scale.unscaled(value, group), is_near, track)
        streams = {name: _averaged(families[name], data.observations[name][0].cpu().numpy()) for name in families}
        counts.append(len(peaks))
        averages.append({name: mean_around(values, peaks, lags, track) for name, (_, values) in streams.items()})
    means = {name: (label, np.array([sample[name] for sample in averages])) for name, (label, _) in streams.items()}
    return Encounters(counts[0], lags, means, null.draws_name)


def _null(problem: Problem, settings: DetectionSettings) -> Null:
    """Choose the null whose draws the data are shown beside.

    An animal is closest to a still source where it turns back. Decoys share that geometry, and shifts do not.
    """
    null = nulls_of(problem, settings)[0]
    decoys = DecoyNull(problem, JOINT, settings.alpha, settings.replicates)
    return null if null.rules_out_place or decoys.unsuitable else decoys


def _averaged(family: Family, observed: np.ndarray) -> tuple[str, np.ndarray]:
    """Choose a mean that suits a stream. Give the words that go before its name, and the values to average."""
    if isinstance(family, Categorical):
        return f"share of {family.levels[0]} in", np.where(np.isnan(observed), np.nan, observed == 0)
    return ("mean cosine of", np.cos(observed)) if family.support is ANGLE else ("mean", observed)


def strongest_rows(exposure: np.ndarray, is_near: np.ndarray, track: np.ndarray) -> np.ndarray:
    """Return the row with the highest exposure in each run of near rows of a track."""
    rows = np.flatnonzero(is_near)
    begins = (np.diff(rows, prepend=-2) > 1) | (np.diff(track[rows], prepend=-1) != 0)
    return pd.Series(exposure[rows], rows).groupby(begins.cumsum()).idxmax().to_numpy(np.int64)


def mean_around(values: np.ndarray, peaks: np.ndarray, lags: np.ndarray, track: np.ndarray) -> np.ndarray:
    """Average values at each lag [lags] from the peaks, within each peak's track. NaN where there are none."""
    rows = peaks[:, None] + lags
    inside = rows.clip(0, len(values) - 1)
    is_known = (rows == inside) & (track[inside] == track[peaks, None]) & ~np.isnan(values[inside])
    return np.where(is_known, values[inside], 0).sum(0) / np.where(is_known.any(0), is_known.sum(0), np.nan)
