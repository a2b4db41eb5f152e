"""The tables of what a disturbance costs: time in each state, and time near the sources."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from thmm_torch.analysis import radii
from thmm_torch.analysis.findings import Findings
from thmm_torch.analysis.setup import Setup
from thmm_torch.data.rows import Rows
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference import avoidance as displacement
from thmm_torch.inference import impact as time_budgets
from thmm_torch.inference.decoding import disturbed_rows
from thmm_torch.inference.nulls.base import JOINT
from thmm_torch.inference.nulls.sources import RetimedNull
from thmm_torch.inference.parameter_draws import ParameterDraws, draw_parameters
from thmm_torch.model.penalties import LOG_BETA
from thmm_torch.model.simulation import child_seed
from thmm_torch.wording import HOURS_A_DAY, number

_NOT_DETECTED = "no response was detected, which does not show that there is no cost"
_STREAMS_ONLY = "the response was fitted to the streams alone, so it cannot change the time in a state"
_NEED_NOT_ADD_UP = "what removing this zone alone would save; such costs need not add up"
_THRESHOLD_KNOWN = "the interval takes the threshold as known; bootstrap() first, to allow for doubt about it"
_FEW_ROWS = 0.01  # a smaller share of rows beyond the fitted range is not warned of


def parameter_draws(setup: Setup, findings: Findings, final: Fits, thresholds: np.ndarray) -> ParameterDraws:
    """Draw parameters within their intervals. `thresholds` [G, 2] are the thresholds', in the user's units."""
    layout = setup.model.layout
    ends = {}
    for g in np.flatnonzero(np.isfinite(thresholds).all(1) & findings.final.on):
        exposures = setup.scale.to_exposure(thresholds[g, :, None])[:, g]
        ends[layout.indices(LOG_BETA)[g]] = -np.log(exposures.clip(min=1e-12))
    others = findings.response.set_index("parameter")[["lower", "upper"]]
    for row in setup.model.reported(setup.rows.timeline.step_seconds):
        if row.to_working and others.loc[row.name].notna().all():
            ends[layout.indices(row.block)[0]] = row.to_working(others.loc[row.name].to_numpy(float))
    theta = findings.final.theta
    intervals = {int(k): (min(*pair, theta[k]), max(*pair, theta[k])) for k, pair in ends.items()}
    seed = child_seed(setup.settings.seed, "impact")
    return draw_parameters(setup.problem, final, findings.covariance, intervals, findings.overdispersion, seed)


def impact(problem: Problem, final: Fits, draws: ParameterDraws, thresholds: np.ndarray) -> pd.DataFrame:
    table = _impact_table(time_budgets.impact(problem, final, draws))
    is_known = np.isnan(thresholds[final.on[0].cpu().numpy()]).any()
    return table.assign(note=_THRESHOLD_KNOWN) if is_known else table


def impact_by_zone(problem: Problem, final: Fits, draws: Callable[[], ParameterDraws]) -> pd.DataFrame:
    """Compare the data's exposure with the same but for each zone in turn."""
    parts = []
    for zone, name in enumerate(problem.model.group_names):
        if final.on[0, zone] and problem.model.transitions.is_affected:
            table = _impact_table(time_budgets.impact(problem, final, draws(), zone)).assign(note=_NEED_NOT_ADD_UP)
        else:
            table = no_impact(problem, final.but(on=final.on & final.on[0, zone]))
            table["baseline"] = time_budgets.expected_shares(problem, final)[1]
        parts.append(table.assign(zone=name))
    table = pd.concat(parts, ignore_index=True)
    return table[["zone", *table.columns.drop("zone")]]


def no_impact(problem: Problem, final: Fits) -> pd.DataFrame:
    """Give only the baseline's shares, and the reason why."""
    baseline = time_budgets.expected_shares(problem, final)[0]
    unknown = np.full_like(baseline, np.nan)
    if final.on.any():
        no_change = time_budgets.Impact(baseline, baseline, *np.zeros((2, len(baseline))))
        return _impact_table(no_change).assign(note=_STREAMS_ONLY)
    return _impact_table(time_budgets.Impact(baseline, unknown, unknown, unknown)).assign(note=_NOT_DETECTED)


def _impact_table(found: time_budgets.Impact) -> pd.DataFrame:
    change = found.exposed - found.baseline
    shares = {"state": np.arange(len(change)) + 1, "baseline": found.baseline, "exposed": found.exposed}
    interval = {"estimate": change, "lower": found.lower, "upper": found.upper}
    return pd.DataFrame(shares | interval | {"hours_a_day": HOURS_A_DAY * change})


def extrapolations(setup: Setup, final: Fits, rows: Rows, problem: Problem) -> Iterator[str]:
    """Say where another table goes beyond what the fit has seen."""
    scale = setup.scale
    threshold = scale.threshold
    timeline = setup.rows.timeline
    seen, seen_group = (x[0].cpu().numpy() for x in setup.problem.data.exposures)
    value, group = (x[0].cpu().numpy() for x in problem.data.exposures)
    was_disturbed = disturbed_rows(setup.problem, final)
    is_disturbed = disturbed_rows(problem, final)
    if setup.model.encoding.zones:
        yield from radii.extrapolations(setup, problem)
    for g, is_on in enumerate([] if setup.model.encoding.zones else final.on[0].tolist()):
        whose = threshold.whose(scale.groups[g])
        strongest = seen[seen_group == g].max()
        beyond = int((value[group == g] > strongest * (1 + 1e-9)).sum())
        if beyond > _FEW_ROWS * is_disturbed.sum():
            treated = "The response is taken to grow no further" if is_on else "They count as undisturbed"
            yield (
                f"This extrapolates: on {beyond:,} rows{whose}, {threshold.column} is {threshold.disturbed} "
                f"{number(float(scale.to_user(strongest, g)))}, which the fitted data never were. {treated}."
            )
    most = (np.bincount(timeline.animal, was_disturbed) / timeline.rows_of_animal).max()
    if is_disturbed.mean() > most + _FEW_ROWS * most:
        yield (
            f"This extrapolates: {is_disturbed.mean():.1%} of the rows are disturbed, and no fitted animal had more "
            f"than {most:.1%}. Animals may get used to so much, or leave."
        )
    covariates = setup.model.transitions.design.covariates
    for column in [name for name, kind in covariates.items() if kind == "number"]:
        fitted = setup.rows.table.numbers(column)
        values = rows.table.numbers(column)
        lowest = np.nanmin(fitted)
        highest = np.nanmax(fitted)
        outside = int(((values < lowest) | (values > highest)).sum())
        if outside > _FEW_ROWS * len(values):
            yield (
                f"This extrapolates: on {outside:,} rows, {column} lies outside its fitted range of {number(lowest)} "
                f"to {number(highest)}."
            )


def avoidance(setup: Setup, tests: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the time near the sources, against that with them re-timed.

    The table is empty if they cannot be. Zones each have their own rows, with a column `zone`.
    """
    if not setup.model.encoding.zones:
        return _avoidance(setup, setup.problem, tests)
    steps = zip(setup.model.group_names, setup.pipeline.tested_problems(), strict=True)
    tables = {name: _avoidance(setup, step, tests[:0]) for name, step in steps}
    parts = [table.assign(zone=name) for name, table in tables.items() if len(table)]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=displacement.AVOIDANCE_COLUMNS)


def _avoidance(setup: Setup, problem: Problem, tests: pd.DataFrame) -> pd.DataFrame:
    """Tabulate one problem's avoidance, against the same re-timings as the test draws."""
    surroundings = problem.surroundings
    detection = setup.settings.detection
    if surroundings is None or displacement.why_no_avoidance(surroundings):
        return pd.DataFrame(columns=displacement.AVOIDANCE_COLUMNS)
    null = RetimedNull(problem, JOINT, detection.alpha, detection.replicates)
    retimings = dict.fromkeys(null.change(setup.settings.seed, k) for k in range(detection.replicates))
    drawn = max(tests["replicates"][tests["null"] == null.name], default=0)
    return displacement.avoidance(surroundings, [change for change in retimings if change], drawn, problem.data.device)
