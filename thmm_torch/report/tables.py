"""The page's tables, each with how to read it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.report import summary
from thmm_torch.report.blocks import Block, Cells
from thmm_torch.report.methods import statistic_name
from thmm_torch.report.reproduction import fit_call
from thmm_torch.wording import HOURS_A_DAY

_MOST_OPTIMA, _MOST_ANIMALS = 10, 40
# 39 draws are the fewest that can give a two-sided p-value of 0.05.
_FEWEST_DRAWS, _MOST_DRAWS, _ROWS_SIMULATED, _MOST_ROWS_CHECKED = 39, 199, 200_000, 100_000
_FORMATS = {
    "p": "{:.2g}".format,
    "p place": "{:.2g}".format,
    "log-likelihood": "{:.2f}".format,
    "detection rate": "{:.0%}".format,
}
_HEADINGS = {"p_value": "p", "log_likelihood": "log-likelihood", "std_error": "standard error"}


def _cells(frame: pd.DataFrame, formats: Mapping[str, Callable[[Any], str]] | None = None) -> Cells:
    """Headings in words. One with a user's group in it stays as it is."""
    return Cells.of(
        frame.rename(columns=lambda name: _HEADINGS.get(name, name if "[" in name else name.replace("_", " "))),
        {**_FORMATS, **(formats or {})},
    )


def thresholds(fit: FittedModel) -> Block:
    columns = ["group", "answer", "estimate", "lower", "upper", "p_value", "p_place"]
    columns += ["rows_exposed", "tracks_exposed", "note"]
    threshold = fit.scale.threshold
    caption = (
        f"In the units of {threshold.column}{f', for each value of {threshold.by}' if threshold.by else ''}. Exposed "
        "rows lie on the disturbed side of the estimate; the fewer tracks they come from, the more one animal can "
        "sway it."
    )
    if fit.is_detected:
        caption += f" If detected, {fit.gate.claim} when {threshold.column} is {threshold.disturbed} the estimate."
    if fit.thresholds["lower"].notna().any():
        caption += " Lower and upper are the ends of the 95% confidence interval."
    if fit.thresholds["p_place"].notna().any():
        caption += " P place is the p-value against decoys: copies of the source, put elsewhere on the animals' ground."
    return Block("Thresholds", caption, cells=_cells(fit.thresholds[columns]))


def response(fit: FittedModel) -> Block:
    caption = (
        "The response's other parameters, with 95% intervals. A row named for a stream sets the disturbed value "
        "against the baseline's, in that state."
    )
    return Block("The kind of response", caption, cells=_cells(fit.findings.response))


def impact(fit: FittedModel) -> Block:
    caption = (
        "Each state's share of all the time tracked, as the model expects it with no exposure and with the exposure "
        "that the animals had. Lower and upper are the ends of the change's 95% confidence interval. "
        "result.compare(plans) answers for other traffic, or a source in another place."
    )
    names = {"baseline": "with no exposure", "exposed": "as exposed", "estimate": "change"}
    table = fit.impact.assign(state=fit.state_labels).rename(columns=names)
    formats = dict.fromkeys(["with no exposure", "as exposed"], "{:.1%}".format)
    formats |= dict.fromkeys(["change", "lower", "upper"], "{:+.2%}".format)
    return Block("Time gained and lost", caption, cells=_cells(table, formats | {"hours a day": "{:+.2f}".format}))


def impact_by_zone(fit: FittedModel) -> Block:
    caption = "The change that each kind of source makes, given the others. Such costs need not add up."
    table = fit.impact_by_zone
    table = table.assign(state=[fit.state_labels[state - 1] for state in table["state"]])
    limits = {name: table[name] * HOURS_A_DAY for name in ("lower", "upper")}
    table = table[["zone", "state", "hours_a_day"]].assign(**limits).dropna()
    formats = dict.fromkeys(["hours a day", "lower", "upper"], "{:+.2f}".format)
    return Block("The cost of each zone", caption, cells=_cells(table, formats))


def avoidance(fit: FittedModel) -> Block:
    caption = f"Shares of all the time tracked. Distances are in the units of {fit.scale.threshold.column}."
    formats = dict.fromkeys(["observed", "expected"], "{:.2%}".format) | {"distance": "{:g}".format}
    return Block("Time within each distance", caption, cells=_cells(fit.avoidance().drop(columns="p_value"), formats))


def smooths(fit: FittedModel) -> Block:
    caption = (
        "Edf is the effective degrees of freedom: 1 for a straight line. For a random effect, sd is the standard "
        "deviation between animals on the link's scale; for a curve it measures how far it may bend."
    )
    return Block("Smooths and random effects", caption, cells=_cells(fit.findings.smooths.drop(columns="lambda")))


def mixtures(fit: FittedModel) -> Block:
    caption = "The share of animals with each set of transitions. The other tables and plots average over them."
    return Block("Mixtures", caption, cells=_cells(fit.parameters.mixtures()))


def animals(fit: FittedModel) -> Block:
    caption = "Each animal's own threshold, given its data and the fitted spread of thresholds, with 95% intervals."
    if len(fit.animals) > _MOST_ANIMALS:
        caption += f" These are the first {_MOST_ANIMALS} of the {len(fit.animals):,} rows in result.animals."
    return Block("Animals", caption, cells=_cells(fit.animals.head(_MOST_ANIMALS)))


def bootstrap(limits: pd.DataFrame) -> Block:
    caption = "Lower and upper enclose the middle 95% of the replicates' thresholds."
    return Block("Bootstrap limits", caption, cells=_cells(limits))


def states(fit: FittedModel) -> Block:
    caption = "Each stream's parameters in each state, with 95% intervals."
    caption += " Name the behaviours from these, with result.name_states." if not fit.state_names else ""
    if any(family.formulas for family in fit.settings.model.streams.values()):
        caption += " Covariates are at their means."
    return Block("States", caption, cells=Cells.of(summary.state_table(fit).reset_index()))


def transitions(fit: FittedModel) -> Block:
    chances, count = fit.average_transitions, fit.settings.model.states
    labels = chances[["regime", "from_state"]].iloc[::count]
    table = pd.DataFrame({"regime": labels["regime"], "from": np.array(fit.state_labels)[labels["from_state"] - 1]})
    table[[f"to {label}" for label in fit.state_labels]] = _chances(chances).reshape(-1, count)
    table["long-run share"] = _chances(fit.average_stationary)
    caption = (
        "The chance of each state at the next time step, given the present one, with 95% intervals. The long-run share "
        "is the time that the row's state would take if its regime lasted."
    )
    if fit.transition_covariates:
        caption += " Both are averaged over the data's covariates."
    has_regimes = fit.settings.model.threshold is not None
    return Block("Transitions", caption, cells=Cells.of(table if has_regimes else table.drop(columns="regime")))


def _chances(table: pd.DataFrame) -> np.ndarray:
    limits = ["" if np.isnan(row.lower) else f" ({row.lower:.3f} to {row.upper:.3f})" for row in table.itertuples()]
    return np.array([f"{value:.3f}{interval}" for value, interval in zip(table["estimate"], limits, strict=True)])


def coefficients(fit: FittedModel) -> Block:
    caption = (
        "1>2 is the log odds of moving from state 1 to state 2 rather than staying; a stream's terms are on its link "
        "scale. Slopes are per unit of the covariate, and a 95% interval that excludes 0 points to an effect."
    )
    caption += "".join(f" State {k + 1} is {name}." for k, name in enumerate(fit.state_names))
    if fit.is_detected and not fit.findings.is_a_curve:
        caption += " The intervals take the threshold as known."
    return Block("Coefficients", caption, cells=_cells(fit.coefficients))


def tests(fit: FittedModel) -> Block:
    caption = (
        f"Each {statistic_name(fit, fit.findings.tests['null'].iloc[0])} is set against those drawn under its null "
        "hypothesis. A small p-value speaks against the hypothesis, and none can be under 1 / (replicates + 1). Unlike "
        "the estimates' p-values, these make no allowance for the number of tests."
    )
    return Block("Tests", caption, cells=_cells(fit.findings.tests))


def place_tests(fit: FittedModel) -> Block:
    caption = f"The same for the place: each {statistic_name(fit, 'decoy')} is set against those of decoys."
    return Block("Tests against decoys", caption, cells=_cells(fit.findings.place_tests))


def optima(fit: FittedModel) -> Block:
    caption = (
        "Where the starts of the search ended, best first. If many starts reach the best, or come close to it, a "
        "better one is unlikely. Optima within about 2 of it in log-likelihood fit the data about as well."
    )
    if not (fit.is_step or fit.zones):
        caption += " They are of one sharp threshold, from which the curve was then fitted."
    if len(fit.findings.optima) > _MOST_OPTIMA:
        caption += f" These are the first {_MOST_OPTIMA} of the {len(fit.findings.optima):,} in result.optima."
    table = fit.findings.optima.head(_MOST_OPTIMA).rename(
        columns=lambda name: name.replace("rows_exposed[", "rows exposed[")
    )
    return Block(
        "Optima", caption, cells=_cells(table if table["collapsed"].any() else table.drop(columns="collapsed"))
    )


def check(fit: FittedModel) -> Block:
    title = "Check by simulation"
    if fit.row_count > _MOST_ROWS_CHECKED:
        return Block(title, f"Left out above {_MOST_ROWS_CHECKED:,} rows, as it is slow. Run result.check() for it.")
    draws = int(np.clip(_ROWS_SIMULATED // fit.row_count, _FEWEST_DRAWS, _MOST_DRAWS))
    table = fit.check(draws).drop(columns="p_value")
    sides = [table["observed"] < table["lower"], table["observed"] > table["upper"]]
    table["data are"] = np.select(sides, ["lower", "higher"], "")
    caption = (
        f"Statistics of the data beside their 95% range in {draws} data sets simulated from the fit. A few fall "
        "outside by chance, and with many rows even a slight misfit does, so judge by the size of the gap."
    )
    return Block(title, caption, cells=_cells(table.rename(columns={"lower": "simulated from", "upper": "to"})))


def settings(fit: FittedModel) -> Block:
    caption = "Run this beside the data. The same data, seed and versions give the same fit."
    return Block("Settings", caption, code=fit_call(fit))


def versions(fit: FittedModel) -> Block:
    run = fit.findings.run
    caption = f"The fit took {run['seconds']} s on {run['device']} ({run['kernel']}, {run['precision']})."
    return Block("Versions", caption, [", ".join(f"{name} {version}" for name, version in run["versions"].items())])
