"""What a reader calls a fit's columns, groups and animals, and the units that suit its data."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from thmm_torch.analysis.animal_counts import what_is_counted
from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.data.plain_names import group_phrase, level_name, plain_name, unit_of
from thmm_torch.data.timeline import SECONDS_A_DAY
from thmm_torch.errors import InputError
from thmm_torch.options import did_you_mean
from thmm_torch.wording import HOURS_A_DAY, Estimate, Unit, confidence_interval, counted, number

_UNIT_IN_A_LABEL = re.compile(r"\s*\(([^()\s]+)\)$")
_STEPS_MEASURED = 2000
_SAME_UNIT = 0.03  # a table made elsewhere may have projected distances
_WIDER_THAN_TYPICAL = 10  # about how much further a ship may reach than the small boat that is typical of a fleet
_SHORT_STEP_KM = 0.1  # usual steps under this are given in metres


def labelled(fit: FittedModel, labels: Any, kinds: list[str]) -> FittedModel:
    """Check the user's labels for columns, groups and `kinds` of source, and return a view that has them."""
    if not isinstance(labels, Mapping) or not all(isinstance(text, str) and text.strip() for text in labels.values()):
        raise InputError(f"labels is {labels!r}; give a text for each name, such as {{'max_dep': 'dive depth (m)'}}.")
    of_zones = [name for design in fit.zones for name in design.formula.typical]
    known = [*fit.rows.table.columns, *fit.settings.model.streams, *fit.thresholds["group"], *of_zones, *kinds]
    if threshold := fit.settings.model.threshold:
        known += filter(None, [threshold.column, threshold.by])
    texts = {str(name): text.strip() for name, text in labels.items()}
    if unknown := [name for name in texts if name not in known]:
        raise InputError(
            f"labels has {unknown[0]!r}, which is no column, group or kind of source of this fit."
            f"{did_you_mean(unknown[0], known)} Correct it, or leave it out."
        )
    return fit.with_labels(texts)


def name(fit: FittedModel, column: str) -> str:
    """Name a column, without its unit."""
    return _UNIT_IN_A_LABEL.sub("", fit.labels[column]) if column in fit.labels else plain_name(column)


def heading(fit: FittedModel, column: str) -> str:
    """Name a column, with the unit in which it is shown."""
    return unit(fit, column).heading(name(fit, column))


def unit(fit: FittedModel, column: str) -> Unit:
    """Choose the unit for a column's values. It is their own, but for short steps that are known to be in km."""
    stated = _UNIT_IN_A_LABEL.search(fit.labels.get(column, ""))
    own = _unit_of_steps(fit) if column == "step" else None
    own = own or (stated[1] if stated else unit_of(column))
    if own == "km" and column in fit.families and 0 < np.nanmedian(fit.observations(column)) < _SHORT_STEP_KM:
        return Unit("m", 1000)
    return Unit(own or "")


def parameter_unit(fit: FittedModel, stream: str, parameter: str) -> Unit:
    """Give the unit of a stream's parameter. A shape or a concentration has none."""
    return unit(fit, stream) if parameter in ("mean", "sd", "scale") else Unit()


def _unit_of_steps(fit: FittedModel) -> str | None:
    """Tell the unit of the stream `step` by measuring some steps between the positions."""
    if not fit.surroundings or "step" not in fit.families:
        return None
    scene = fit.surroundings.scene
    steps = fit.observations("step")
    is_placed = ~np.isnan(scene.points).any(1)
    rows = np.flatnonzero((steps[:-1] > 0) & is_placed[:-1] & is_placed[1:])[:_STEPS_MEASURED]
    if not len(rows):
        return None
    km = np.median(scene.sources.space.measure(scene.points[rows], scene.points[rows + 1])[0] / steps[rows])
    return next((own for own, size in (("km", 1), ("m", 0.001)) if abs(km / size - 1) < _SAME_UNIT), None)


def exposure_unit(fit: FittedModel) -> Unit:
    """Choose one unit for all of a fit's thresholds, to suit the widest."""
    column = fit.scale.threshold.column
    table = fit.thresholds
    size = table["estimate"][table["detected"] | (not fit.is_detected)].max()
    if any(design.formula.names for design in fit.zones):
        size *= _WIDER_THAN_TYPICAL
    own = unit(fit, column).name
    if fit.surroundings and own != "NM":
        return Unit.suiting(size, "km", 1 / fit.surroundings.units_a_km)
    return Unit.suiting(size, own)


def exposure_heading(fit: FittedModel, prefix: str = "") -> str:
    """Name an axis of distance or level."""
    return exposure_unit(fit).heading(prefix + name(fit, fit.scale.threshold.column))


def within(fit: FittedModel, value: float, lower: float = np.nan, upper: float = np.nan, digits: int = 3) -> str:
    """Say "within 3.1 km" or "above 120 dB", with any confidence interval."""
    threshold = fit.scale.threshold
    shown = exposure_unit(fit)
    amount = shown.with_interval(value, lower, upper, digits)
    return f"{threshold.preposition(shown, name(fit, threshold.column))} {amount}"


def zone_name(fit: FittedModel, zone: str) -> str:
    """Name the sources of a zone."""
    if zone in fit.labels:
        return fit.labels[zone]
    return plain_name(zone) if fit.zones[0].zone.name else "the sources"


def kind_name(fit: FittedModel, column: str, value: str) -> str:
    return fit.labels.get(value) or level_name(column, value)


def whose(fit: FittedModel, *groups: str) -> str:
    """Say which groups a sentence is about, with a leading space; or nothing, if there is only the one."""
    by = fit.scale.threshold.by
    if not groups or not fit.scale.threshold.whose(*groups):
        return ""
    if by is None:
        return f" for {' or '.join(zone_name(fit, zone) for zone in groups)}"
    if len(groups) > 1 and any(group in fit.labels for group in groups):
        return " or".join(whose(fit, group) for group in groups)
    if groups[0] in fit.labels:
        return f" for {fit.labels[groups[0]]}"
    if by in fit.labels:
        return f" where {name(fit, by)} is {' or '.join(level_name(by, group) for group in groups)}"
    return f" {group_phrase(by, *groups)}"


def group_name(fit: FittedModel, group: str) -> str:
    """Name a group briefly, for a table or a plot. It is empty if there is only the one."""
    phrase = whose(fit, group).strip().removeprefix("for ")
    return re.sub(r"^where (?:the nearest source's )?(.*?) is ", r"\1: ", phrase)


def animals(fit: FittedModel, count: int) -> str:
    return counted(count, what_is_counted(fit.rows.timeline))


def time_share_unit(fit: FittedModel, largest_share: float = 1.0) -> Unit:
    """Choose the unit for shares of time. Records that make up less than a day say nothing of a whole one."""
    timeline = fit.rows.timeline
    if timeline.step_seconds and (longest := timeline.rows_of_animal.max() * timeline.step_seconds) < SECONDS_A_DAY:
        return Unit("minutes an hour" if longest >= 3600 else "seconds a minute", 60)
    if largest_share * HOURS_A_DAY < 1:
        return Unit("minutes a day", 60 * HOURS_A_DAY)
    return Unit("hours a day", HOURS_A_DAY)


def change_in_time(change: Estimate, state: str, unit: Unit) -> str:
    """Write a change in a state's share of time as so much less or more, with its interval."""
    estimate, lower, upper = change
    size, *ends = (number(abs(share) * unit.factor, 2) for share in change)
    if lower < 0 < upper:
        ends = [f"{ends[0]} less", f"{ends[1]} more"]
    elif estimate < 0:
        ends.reverse()
    return f"{size} {unit.name} {'less' if estimate < 0 else 'more'} in {state} ({confidence_interval(*ends)})"
