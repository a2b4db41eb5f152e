"""The page's tables, each with how to read it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.report import costs, summary, words
from thmm_torch.report.blocks import Block, Cells
from thmm_torch.report.methods import statistic_name
from thmm_torch.wording import Unit

_MOST_OPTIMA = 10
_MOST_ANIMALS = 40
_FEWEST_DRAWS = 39  # that can give a two-sided p-value of 0.05
_MOST_DRAWS = 199
_ROWS_SIMULATED = 200_000  # in all the draws of the check, which keeps it to seconds
_MOST_ROWS_CHECKED = 100_000
_SECONDS_IN = {"minutes": 60, "hours": 3600}
_LIMITED = ["estimate", "lower", "upper"]
_TIME_FORMATS = dict.fromkeys(["with no exposure", "as exposed"], "{:.2f}".format) | {"change": "{:+.2f}".format}
_FORMATS = {
    "p": "{:.2g}".format,
    "p place": "{:.2g}".format,
    "log-likelihood": "{:.2f}".format,
    "detection rate": "{:.0%}".format,
}
_HEADINGS = {"p_value": "p", "log_likelihood": "log-likelihood", "std_error": "standard error"}


def _cells(frame: pd.DataFrame, formats: Mapping[str, Callable[[Any], str]] | None = None) -> Cells:
    """Write a table with its headings in words. One with a user's group in it stays as it is."""
    return Cells.of(
        frame.rename(columns=lambda name: _HEADINGS.get(name, name if "[" in name else name.replace("_", " "))),
        {**_FORMATS, **(formats or {})},
    )


def _in_unit(fit: FittedModel, table: pd.DataFrame) -> pd.DataFrame:
    """Put a table's thresholds, limits and distances in the unit of the page."""
    factor = words.exposure_unit(fit).factor
    columns = table.filter(regex=r"^(estimate|lower|upper|nearest|distance)$|^threshold\[")
    return table.assign(**{name: columns[name] * factor for name in columns})


def _about_the_unit(fit: FittedModel) -> str:
    return f"in {words.exposure_unit(fit).name or f'the units of {fit.scale.threshold.column}'}"


def thresholds(fit: FittedModel) -> Block:
    threshold = fit.scale.threshold
    columns = ["group", "answer", "estimate", "lower", "upper", "p_value", "p_place"]
    columns += ["rows_exposed", "tracks_exposed", "note"]
    what = "A typical source's radius" if fit.zones else f"The threshold in {threshold.column}"
    caption = f"{what}, {_about_the_unit(fit)}{f', for each value of {threshold.by}' if threshold.by else ''}."
    if fit.thresholds["lower"].notna().any():
        caption += " Lower and upper are the ends of the 95% confidence interval."
    if fit.thresholds["p_place"].notna().any():
        caption += " P place is against decoy sites."
    return Block("Thresholds", caption, cells=_cells(_in_unit(fit, fit.thresholds[columns])))


def response(fit: FittedModel) -> Block:
    caption = "The response's other parameters, with 95% intervals."
    if fit.scale.threshold.affects_emissions:
        caption += " A row named for a stream sets the disturbed value against the baseline's, in that state."
    table = fit.findings.response.copy()
    for index, row in table[table["unit"].isin(_SECONDS_IN)].iterrows():
        seconds = row[_LIMITED].astype(float) * _SECONDS_IN[row["unit"]]
        if seconds.max() > 0:
            unit = Unit.of_time(seconds["estimate"] or seconds.max())
            table.loc[index, _LIMITED] = seconds * unit.factor
            table.loc[index, ["parameter", "unit"]] = row["parameter"].removesuffix("_hours"), unit.name
    return Block("The kind of response", caption, cells=_cells(table))


def impact(fit: FittedModel) -> Block:
    unit = words.time_share_unit(fit)
    caption = f"The time that the model expects in each state, in {unit.name}, with the animals held on their tracks."
    table = fit.impact
    shares = {"with no exposure": table["baseline"], "as exposed": table["exposed"]}
    times = {name: share * unit.factor for name, share in shares.items()}
    frame = pd.DataFrame({"state": fit.state_labels} | times | _changes(table, unit))
    return Block("Time gained and lost", caption, cells=Cells.of(frame, _TIME_FORMATS))


def impact_by_zone(fit: FittedModel) -> Block:
    unit = words.time_share_unit(fit)
    caption = f"In {unit.name}, with the other sources left as they are. Such savings need not add up."
    table = fit.impact_by_zone.dropna(subset=["estimate"])
    names = {
        "source": [words.zone_name(fit, zone) for zone in table["zone"]],
        "state": [fit.state_labels[state - 1] for state in table["state"]],
    }
    frame = pd.DataFrame(names | _changes(costs.savings(table), unit))
    return Block("What removing each source would save", caption, cells=Cells.of(frame, _TIME_FORMATS))


def _changes(table: pd.DataFrame, unit: Unit) -> dict[str, Any]:
    """Give the columns of a change in a share of time, and of its interval."""
    limits = table[["lower", "upper"]].to_numpy(float) * unit.factor
    intervals = [f"{lower:+.2f} to {upper:+.2f}" for lower, upper in limits]
    return {"change": table["estimate"].to_numpy() * unit.factor, "95% confidence interval": intervals}


def avoidance(fit: FittedModel) -> Block:
    caption = f"Shares of all the time tracked. Distances are {_about_the_unit(fit)}."
    formats = dict.fromkeys(["observed", "expected"], "{:.2%}".format) | {"distance": "{:g}".format}
    table = _in_unit(fit, fit.avoidance().drop(columns="p_value"))
    return Block("Time within each distance", caption, cells=_cells(table, formats))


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
    caption = f"Each animal's own threshold {_about_the_unit(fit)}, with 95% intervals."
    if len(fit.animals) > _MOST_ANIMALS:
        caption += f" These are the first {_MOST_ANIMALS} of the {len(fit.animals):,} rows in result.animals."
    return Block("Animals", caption, cells=_cells(_in_unit(fit, fit.animals.head(_MOST_ANIMALS))))


def bootstrap(fit: FittedModel) -> Block:
    assert fit.bootstrap_limits is not None
    caption = f"Lower and upper enclose the middle 95% of the replicates' thresholds, {_about_the_unit(fit)}."
    return Block("Bootstrap limits", caption, cells=_cells(_in_unit(fit, fit.bootstrap_limits)))


def states(fit: FittedModel) -> Block:
    caption = "Each stream's parameters in each state, with 95% intervals."
    if any(family.formulas for family in fit.settings.model.streams.values()):
        caption += " Covariates are at their means."
    return Block("States", caption, cells=Cells.of(summary.state_table(fit).reset_index()))


def transitions(fit: FittedModel) -> Block:
    chances = fit.average_transitions
    count = fit.settings.model.states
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
        "Each statistic is set against those drawn under its null hypothesis. No p-value can be under "
        "1 / (replicates + 1), and these make no allowance for the number of tests."
    )
    return Block("Tests", caption, cells=_cells(fit.findings.tests))


def place_tests(fit: FittedModel) -> Block:
    caption = f"The same for the place: each {statistic_name(fit, 'decoy')} is set against those of decoys."
    return Block("Tests against decoys", caption, cells=_cells(fit.findings.place_tests))


def optima(fit: FittedModel) -> Block:
    caption = (
        "Where the search's starts ended, best first. If many reach the best, a better one is unlikely. Those within "
        "2 of it in log-likelihood fit about as well."
    )
    if not (fit.is_step or fit.zones):
        caption += " They are of one sharp threshold, from which the curve was then fitted."
    if len(fit.findings.optima) > _MOST_OPTIMA:
        caption += f" These are the first {_MOST_OPTIMA} of the {len(fit.findings.optima):,} in result.optima."
    table = fit.findings.optima.head(_MOST_OPTIMA)
    if fit.settings.model.threshold:
        table = _in_unit(fit, table)
        caption += f" Thresholds are {_about_the_unit(fit)}."
    table = table.rename(columns=lambda name: name.replace("rows_exposed[", "rows exposed["))
    if not table["collapsed"].any():
        table = table.drop(columns="collapsed")
    return Block("Optima", caption, cells=_cells(table))


def check(fit: FittedModel) -> Block:
    title = "Check by simulation"
    if fit.row_count > _MOST_ROWS_CHECKED:
        return Block(title, f"Left out above {_MOST_ROWS_CHECKED:,} rows, as it is slow. Run result.check() for it.")
    draws = int(np.clip(_ROWS_SIMULATED // fit.row_count, _FEWEST_DRAWS, _MOST_DRAWS))
    table = fit.check(draws).drop(columns="p_value")
    for stream in fit.families:
        unit = words.unit(fit, stream)
        has_unit = (table["stream"] == stream) & ~table["statistic"].str.contains("autocorrelation")
        if unit.factor != 1:
            table.loc[has_unit, ["observed", "lower", "upper"]] *= unit.factor
            table.loc[has_unit, "stream"] = unit.heading(stream)
    sides = [table["observed"] < table["lower"], table["observed"] > table["upper"]]
    table["data are"] = np.select(sides, ["lower", "higher"], "")
    caption = (
        f"Statistics of the data beside their 95% range in {draws} data sets simulated from the fit. A few fall "
        "outside by chance, and with many rows even a slight misfit does, so judge by the size of the gap."
    )
    return Block(title, caption, cells=_cells(table.rename(columns={"lower": "simulated from", "upper": "to"})))
