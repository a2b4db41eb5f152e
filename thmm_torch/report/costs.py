"""What a disturbance costs, in words: time in each behaviour, and ground given up."""

from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.report import words
from thmm_torch.report.flight import moving_cost
from thmm_torch.wording import Unit, capitalised, joined, percent


def cost(fit: FittedModel, rules_out_place: bool) -> list[str]:
    """Say in paragraphs what the disturbance costs. If the place could explain the response, it comes with an "if"."""
    limits = moving_cost(fit) if is_estimated(fit) else []
    if _keeps_away(fit):
        limits.append("The ground that the animals give up is a cost too, which no figure here includes.")
    elif len(table := fit.findings.avoidance):
        limits.append(f"There is no clear sign that animals shun the sources (p = {table['p_value'].min():.2g}).")
    total = _time_lost(fit, rules_out_place)
    return [" ".join(sentences) for sentences in ([total, *limits], _by_zone(fit)) if sentences]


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
    unit = words.time_share_unit(fit, told["estimate"].abs().max())
    parts = [_change(row, fit.state_labels[row.state - 1], unit) for row in told.itertuples()]
    if len(table) == 2:
        parts[1] = f"as much more in {fit.state_labels[told['state'].iloc[1] - 1]}"
    claim = f"over all the time tracked, an animal spends {joined(parts)}."
    note = " The interval takes the threshold as known, so it is too narrow." if "note" in table else ""
    if ((table["lower"] < 0) & (table["upper"] > 0)).all():
        note += " So the data also allow no cost at all."
    cause = "the source" if fit.scale.threshold.is_distance else words.name(fit, fit.scale.threshold.column)
    return (capitalised(claim) if rules_out_place else f"If {cause} is the cause, then {claim}") + note


def savings(impact: pd.DataFrame) -> pd.DataFrame:
    """Turn the changes that sources make into those that removing them would."""
    return impact.assign(estimate=-impact["estimate"], lower=-impact["upper"], upper=-impact["lower"])


def _by_zone(fit: FittedModel) -> list[str]:
    """Say what removing each zone would give back of the state that loses most."""
    if len(fit.zones) < 2 or fit.thresholds["detected"].sum() < 2 or not is_estimated(fit):
        return []
    state = fit.impact["state"][fit.impact["estimate"].idxmin()]
    table = fit.impact_by_zone.dropna(subset=["estimate"])
    table = table[table["state"] == state]
    label = fit.state_labels[state - 1]
    sentences = []
    for row in savings(table).itertuples():
        change = _change(row, label, words.time_share_unit(fit, abs(row.estimate)))
        sentences.append(f"Removing {words.zone_name(fit, row.zone)} would give {change}.")
    return [*sentences, "Such savings need not add up, since sources can disturb an animal at the same time."]


def _change(row: Any, label: str, unit: Unit) -> str:
    return words.change_in_time((row.estimate, row.lower, row.upper), label, unit)


def _keeps_away(fit: FittedModel) -> bool:
    return bool((fit.findings.avoidance["p_value"] <= fit.settings.detection.alpha).any())


def displacement(fit: FittedModel) -> list[str]:
    """Say so if the animals keep away, at the distance where the shortfall is largest for its count."""
    if not _keeps_away(fit):
        return []
    table = fit.findings.avoidance
    table = table[table["p_value"] == table["p_value"].min()]
    row = table.loc[(np.sqrt(table["expected"]) - np.sqrt(table["observed"])).idxmax()]
    assert fit.surroundings is not None
    km = row["distance"] / fit.surroundings.units_a_km
    unit = Unit.suiting(km, "km")
    near = f"within {km * unit.factor:g} {unit.name}"
    near += f" of {words.zone_name(fit, row['zone'])}" if len(fit.zones) > 1 else ""
    return [
        f"There is displacement: the animals keep away from the sources (p = {row['p_value']:.2g}), and spent "
        f"{percent(1 - row['ratio'])} less time than expected {near}. Animals that leave are never seen to respond, "
        "so the fit may understate the response."
    ]
