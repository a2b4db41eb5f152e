"""What a disturbance costs, in words: time in each behaviour, and ground given up."""

from typing import Any

import numpy as np

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.report.flight import moving_cost
from thmm_torch.wording import HOURS_A_DAY, capitalised, confidence_interval, joined, number, percent


def cost(fit: FittedModel, rules_out_place: bool) -> list[str]:
    sentences = [_time_lost(fit, rules_out_place), *_by_zone(fit)]
    sentences += moving_cost(fit) if is_estimated(fit) else []
    if _keeps_away(fit):
        sentences.append("The ground that the animals give up is a cost too, which no figure here includes.")
    elif len(table := fit.findings.avoidance):
        sentences.append(f"There is no clear sign that animals shun the sources (p = {table['p_value'].min():.2g}).")
    return sentences


def is_estimated(fit: FittedModel) -> bool:
    """Tell whether the fit has a cost in time."""
    return fit.is_detected and fit.scale.threshold.affects_transitions and fit.settings.model.states > 1


def _time_lost(fit: FittedModel, rules_out_place: bool) -> str:
    if not fit.is_detected:
        return "With no change in behaviour detected, no cost in time can be estimated."
    if not is_estimated(fit):
        return "This fit lets no animal switch behaviour because of the exposure, so it estimates no cost in time."
    table = fit.impact
    told = table.sort_values("estimate").iloc[[0, -1]]  # the largest loss, and the largest gain
    in_minutes = told["hours_a_day"].abs().max() < 1
    parts = [_change_a_day(row, fit.state_labels[row.state - 1], in_minutes) for row in told.itertuples()]
    if len(table) == 2:
        parts[1] = f"as much more in {fit.state_labels[told['state'].iloc[1] - 1]}"
    claim = f"over all the time tracked, an animal spends {joined(parts)}."
    note = f" {capitalised(table['note'][0])}." if "note" in table else ""
    if ((table["lower"] < 0) & (table["upper"] > 0)).all():
        note += " So the data also allow no cost at all."
    cause = "the source" if fit.scale.threshold.is_distance else fit.scale.threshold.column
    return (capitalised(claim) if rules_out_place else f"If {cause} is the cause, then {claim}") + note


def _by_zone(fit: FittedModel) -> list[str]:
    """Say what removing each zone would give back of the state that loses most."""
    if len(fit.zones) < 2 or fit.thresholds["detected"].sum() < 2 or not fit.scale.threshold.affects_transitions:
        return []
    state = fit.impact["state"][fit.impact["estimate"].idxmin()]
    table = fit.impact_by_zone.dropna(subset=["estimate"])
    table = table[table["state"] == state]
    saved = table.assign(estimate=-table["estimate"], lower=-table["upper"], upper=-table["lower"])
    in_minutes = saved["hours_a_day"].abs().max() < 1
    label = fit.state_labels[state - 1]
    sentences = [
        f"Removing {row.zone} would give {_change_a_day(row, label, in_minutes)}." for row in saved.itertuples()
    ]
    return [*sentences, "Such savings need not add up, since sources can disturb an animal at the same time."]


def _change_a_day(row: Any, label: str, in_minutes: bool) -> str:
    unit, a_day = ("minutes", 60 * HOURS_A_DAY) if in_minutes else ("hours", HOURS_A_DAY)
    size, lower, upper = (number(abs(share) * a_day, 2) for share in (row.estimate, row.lower, row.upper))
    if row.lower < 0 < row.upper:
        lower, upper = f"{lower} less", f"{upper} more"
    elif row.estimate < 0:
        lower, upper = upper, lower
    return (
        f"{size} {unit} a day {'less' if row.estimate < 0 else 'more'} in {label} ({confidence_interval(lower, upper)})"
    )


def _keeps_away(fit: FittedModel) -> bool:
    return bool((fit.findings.avoidance["p_value"] <= fit.settings.detection.alpha).any())


def displacement(fit: FittedModel) -> list[str]:
    """Say so if the animals keep away, at the distance where the shortfall is largest for its count."""
    if not _keeps_away(fit):
        return []
    table = fit.findings.avoidance
    table = table[table["p_value"] == table["p_value"].min()]
    row = table.loc[(np.sqrt(table["expected"]) - np.sqrt(table["observed"])).idxmax()]
    near = fit.scale.threshold.phrase(f"{row['distance']:g}")
    near += f" of {row['zone']}" if len(fit.zones) > 1 else ""
    return [
        f"There is displacement: the animals keep away from the sources (p = {row['p_value']:.2g}), and spent "
        f"{percent(1 - row['ratio'])} less time than expected {near}. Animals that leave are never seen to respond, "
        "so the fit may understate the response."
    ]
