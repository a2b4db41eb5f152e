"""The tables of thresholds, optima, tests and profiles."""

import numpy as np
import pandas as pd
import torch

from thmm_torch.analysis.response_tables import AT_AN_END
from thmm_torch.analysis.setup import Setup
from thmm_torch.fitting import stages
from thmm_torch.fitting.bfgs import Status
from thmm_torch.fitting.curvature import in_layout_of
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.search import SAME_OPTIMUM, Search
from thmm_torch.inference.decoding import disturbed_by_group
from thmm_torch.inference.detection import Detection
from thmm_torch.inference.intervals import Intervals
from thmm_torch.inference.pipeline import Decision
from thmm_torch.inference.profile import Interval, Profile

THRESHOLD_COLUMNS = ["group", "estimate", "detected", "p_value", "rows_exposed", "lower", "upper", "tracks_exposed"]
THRESHOLD_COLUMNS += ["beta0", "note", "p_place", "answer", "smallest_p"]
# The values of `answer`.
RESPONSE = "response"
NONE_DETECTED = "none detected"
NOT_TESTABLE = "not testable"
NOT_TESTED = "not tested"
TEST_COLUMNS = ["null_hypothesis", "statistic", "p_value", "replicates", "null"]
NULL_COLUMNS = ["null_hypothesis", "statistic"]
PROFILE_COLUMNS = ["group", "threshold", "rows_exposed", "log_likelihood", "within_limits"]


def thresholds(
    setup: Setup, decision: Decision, test: Detection | None, place: Detection | None, intervals: dict[int, Interval]
) -> pd.DataFrame:
    """Make a row a group, for a decision of one case. `intervals` is by detected group."""
    untested = np.full(setup.model.groups, np.nan)
    p_values = test.group_p_values[0] if test else untested
    p_place = place.group_p_values[0] if place else untested
    problem = setup.problem
    log_beta = decision.log_beta[0]
    rows = []
    unit_of_row = setup.rows.unit_of_track(None)[problem.data.tracks.track_of_row.cpu().numpy()]
    candidates = torch.from_numpy(decision.log_beta).to(decision.best.theta)
    candidate = in_layout_of(problem.stepped, decision.best).with_log_beta(candidates.nan_to_num())
    by_detection = (
        disturbed_by_group(problem.stepped, candidate.but(on=~candidates.isnan())),
        disturbed_by_group(problem, decision.final),
    )
    reasons = test.why_not_testable[0] if test else [""] * setup.model.groups
    smallest_p = test.smallest_p_values if test else np.full(setup.model.groups, np.nan)
    for g, (group, estimate) in enumerate(zip(setup.scale.groups, problem.user_thresholds(log_beta), strict=True)):
        is_detected = bool(decision.final.on[0, g])
        limits = (np.nan, np.nan)
        notes = []
        exposed = by_detection[is_detected][g]
        if np.isnan(estimate):
            notes.append(
                "the fit has no threshold here" if problem.cuts.possible[g] else "too few exposed rows for a threshold"
            )
        elif reasons[g]:
            notes.append(f"{NOT_TESTABLE}: {reasons[g]}")
        elif not is_detected:
            notes.append("not detected: this is the best candidate only, so it has no limits")
        elif g in intervals:
            limits = intervals[g][:2]
            notes += [AT_AN_END] if intervals[g].reaches_an_end else []
        else:
            notes.append("the paper's method takes its limits from the bootstrap")
        if setup.settings.detection.test == "none":
            notes.append(NOT_TESTED)
        exposure = int(exposed.sum()), *limits, len(np.unique(unit_of_row[exposed]))
        beta = np.nan_to_num(np.exp(log_beta[g]))
        verdict = p_place[g], _answer(test is not None, is_detected, reasons[g]), smallest_p[g]
        rows.append([group, estimate, is_detected, p_values[g], *exposure, beta, "; ".join(notes), *verdict])
    return pd.DataFrame(rows, columns=THRESHOLD_COLUMNS)


def _answer(is_tested: bool, is_detected: bool, why_not_testable: str) -> str:
    if not is_tested:
        return NOT_TESTED
    if why_not_testable:
        return NOT_TESTABLE
    return RESPONSE if is_detected else NONE_DETECTED


def optima(search: Search) -> pd.DataFrame:
    """The distinct optima, best first. Starts are at the same one if they agree in likelihood and in rows exposed."""
    problem = search.problem
    fits = search.fits
    frame = pd.DataFrame({"log_likelihood": fits.log_likelihood.cpu().numpy(), "starts": 1})
    # Starts are ranked with their roughness, and all are shown on the scale of the best one's own log-likelihood.
    frame["log_likelihood"] += float(problem.model.roughness(search.best.theta, search.best.effects))
    frame["converged"] = (fits.status == Status.CONVERGED).cpu().numpy()
    frame["collapsed"] = stages.collapsed(problem, fits).cpu().numpy()
    keys = ["converged", "collapsed"]
    if problem.model.groups:
        opens = stages.opens(problem, fits).cpu().numpy()
        estimates = np.where(opens, problem.user_thresholds(fits.log_beta.cpu().numpy()), np.nan)
        exposed = problem.rows_beyond(fits).cpu().numpy() * opens
        for g, group in enumerate(problem.model.group_names):
            frame[f"threshold[{group}]"] = estimates[:, g]
            frame[f"rows_exposed[{group}]"] = exposed[:, g]
            keys.append(f"rows_exposed[{group}]")
    frame = frame.sort_values("log_likelihood", ascending=False, kind="stable")
    level = frame.groupby(keys)["log_likelihood"].transform(lambda values: (values.diff() < -SAME_OPTIMUM).cumsum())
    frame["starts"] = frame.groupby([*keys, level])["starts"].transform("sum")
    first = ~frame[keys].assign(level=level).duplicated()
    return frame[first].sort_values("collapsed", kind="stable").reset_index(drop=True)


def tests(detection: Detection | None) -> pd.DataFrame:
    if detection is None:
        return pd.DataFrame(columns=TEST_COLUMNS)
    nulls = [null.name for null in detection.nulls]
    columns = detection.hypotheses, detection.observed[0], detection.p_values[0], detection.drawn[0], nulls
    return pd.DataFrame(dict(zip(TEST_COLUMNS, columns, strict=True)))


def null_draws(detection: Detection | None) -> pd.DataFrame:
    if detection is None:
        return pd.DataFrame(columns=NULL_COLUMNS)
    draws = detection.draws[0]
    columns = np.repeat(detection.hypotheses, draws.shape[1]), draws.ravel()
    return pd.DataFrame(dict(zip(NULL_COLUMNS, columns, strict=True))).dropna().reset_index(drop=True)


def profiles(setup: Setup, curves: dict[int, Profile], final: Fits, best: Fits) -> pd.DataFrame:
    problem = setup.problem
    parts = []
    for g, curve in curves.items():
        log_beta = torch.from_numpy(curve.values).to(final.theta)[:, None].expand(-1, problem.model.groups)
        around = final if final.on[0, g] else best
        columns = (
            setup.scale.groups[g],
            setup.scale.to_user(np.exp(-curve.values), g),
            problem.rows_beyond(around.repeat(len(log_beta)).with_log_beta(log_beta))[:, g].cpu().numpy(),
            curve.log_likelihood + float(problem.model.roughness(around.theta, around.effects)),
            curve.accepted,
        )
        parts.append(pd.DataFrame(dict(zip(PROFILE_COLUMNS, columns, strict=True))).sort_values("threshold"))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=PROFILE_COLUMNS)


def profile_curves(intervals: Intervals, best: Fits, points: int | None = None) -> dict[int, Profile]:
    """Profile each group around the final model if it is in it, else around the best step with all groups."""
    on = intervals.fit.on[0]
    return {
        g: intervals.threshold_profile(g, points) if on[g] else intervals.candidate_profile(g, best, points)
        for g in intervals.profiled_groups
    }
