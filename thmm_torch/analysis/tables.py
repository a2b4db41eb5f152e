"""The tables of thresholds, optima, tests and profiles."""

import numpy as np
import pandas as pd
import torch

from thmm_torch.analysis.setup import Setup
from thmm_torch.fitting import stages
from thmm_torch.fitting.bfgs import Status
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.search import SAME_OPTIMUM, Search
from thmm_torch.inference import profile
from thmm_torch.inference.decoding import is_disturbed
from thmm_torch.inference.detection import JOINT, Detection

THRESHOLD_COLUMNS = [
    *("group", "estimate", "detected", "p_value", "rows_exposed", "lower", "upper", "tracks_exposed", "beta0", "note"),
]
TEST_COLUMNS = ["null_hypothesis", "statistic", "p_value", "replicates"]
PROFILE_COLUMNS = ["group", "threshold", "rows_exposed", "log_likelihood", "within_limits"]


def thresholds(
    setup: Setup, log_beta: np.ndarray, detected: np.ndarray, p_values: np.ndarray, curves: dict[int, profile.Profile]
) -> pd.DataFrame:
    """A row a group. The arguments are [G], with NaN in `log_beta` for a group that has no candidate."""
    data, scale, settings, rows = setup.problem.data, setup.scale, setup.settings, []
    disturbed = is_disturbed(data, torch.from_numpy(np.nan_to_num(np.exp(log_beta))).to(data.device))
    unit_of_row = setup.rows.unit_of_track(None)[data.tracks.track_of_row.cpu().numpy()]
    for g, (group, estimate) in enumerate(zip(scale.groups, setup.problem.user_thresholds(log_beta), strict=True)):
        exposed, limits, notes = disturbed & (data.group.cpu().numpy() == g), np.full(2, np.nan), []
        if np.isnan(estimate):
            has_room = setup.problem.cuts.possible[g]
            notes.append("the fit has no threshold here" if has_room else "too few exposed rows for a threshold")
        elif not detected[g]:
            notes.append("not detected: this is the best candidate only, so it has no limits")
        elif g in curves:
            limits = profile.limits(setup.problem, curves[g], log_beta[g])
            notes += ["a limit is the end of the searched range"] * profile.reaches_an_end(curves[g])
        else:
            notes.append("the paper's method takes its limits from the bootstrap")
        if settings.detection.test == "none":
            notes.append("not tested")
        exposure = int(exposed.sum()), *limits, len(np.unique(unit_of_row[exposed]))
        rows.append(
            [
                group,
                estimate,
                bool(detected[g]),
                p_values[g],
                *exposure,
                np.nan_to_num(np.exp(log_beta[g])),
                "; ".join(notes),
            ]
        )
    return pd.DataFrame(rows, columns=THRESHOLD_COLUMNS)


def optima(search: Search) -> pd.DataFrame:
    """The distinct optima, best first. Starts are at the same one if they agree in likelihood and in rows exposed."""
    problem, fits = search.problem, search.fits
    frame = pd.DataFrame({"log_likelihood": fits.log_likelihood.cpu().numpy(), "starts": 1})
    frame["converged"] = (fits.status == Status.CONVERGED).cpu().numpy()
    frame["collapsed"] = (stages.soundness(problem, fits, torch.zeros_like(fits.log_likelihood)) < 0).cpu().numpy()
    keys = ["converged", "collapsed"]
    if problem.model.groups:
        opens = stages.opens(problem, fits).cpu().numpy()
        estimates = np.where(opens, problem.user_thresholds(fits.log_beta.cpu().numpy()), np.nan)
        exposed = problem.cuts.rows_beyond(fits.log_beta).cpu().numpy() * opens
        for g, group in enumerate(problem.model.layout.groups):
            frame[f"threshold[{group}]"], frame[f"rows_exposed[{group}]"] = estimates[:, g], exposed[:, g]
            keys.append(f"rows_exposed[{group}]")
    frame = frame.sort_values("log_likelihood", ascending=False, kind="stable")
    level = frame.groupby(keys)["log_likelihood"].transform(lambda values: (values.diff() < -SAME_OPTIMUM).cumsum())
    frame["starts"] = frame.groupby([*keys, level])["starts"].transform("sum")
    first = ~frame[keys].assign(level=level).duplicated()
    return frame[first].sort_values("collapsed", kind="stable").reset_index(drop=True)


def tests(detection: Detection) -> pd.DataFrame:
    groups = detection.problem.model.layout.groups
    names = [
        "no threshold" if h == JOINT else f"none in group {groups[h]}, given the rest" for h in detection.hypotheses
    ]
    columns = names, detection.observed[0], detection.p_values[0], detection.drawn[0]
    return pd.DataFrame(dict(zip(TEST_COLUMNS, columns, strict=True)))


def profiles(setup: Setup, curves: dict[int, profile.Profile]) -> pd.DataFrame:
    parts = []
    for g, curve in curves.items():
        columns = (
            setup.scale.groups[g],
            setup.scale.to_user(np.exp(-curve.log_beta), g),
            setup.problem.cuts.fine.rows[g].cpu().numpy()[curve.places],
            curve.log_likelihood,
            curve.accepted,
        )
        parts.append(pd.DataFrame(dict(zip(PROFILE_COLUMNS, columns, strict=True))).sort_values("threshold"))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=PROFILE_COLUMNS)


def profile_curves(
    setup: Setup, final: Fits, best: Fits, null: Fits, points: int = profile.POINTS
) -> dict[int, profile.Profile]:
    """By group: around the final model if the group is in it, else around the best with all groups allowed."""
    return {
        g: profile.profile(setup.problem, final if final.on[0, g] else best, null, g, points)
        for g in setup.problem.cuts.possible.nonzero()[:, 0].tolist()
    }
