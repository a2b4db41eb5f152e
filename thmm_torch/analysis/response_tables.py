"""The tables of a response beyond its thresholds: its parameters, its dose-response curve and its animals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.analysis.findings import Findings
from thmm_torch.analysis.setup import Setup
from thmm_torch.errors import InputError
from thmm_torch.fitting.fits import Fits
from thmm_torch.inference.decoding import class_probabilities, disturbed_by_group
from thmm_torch.inference.dose_response import DoseResponse
from thmm_torch.inference.intervals import Estimated
from thmm_torch.inference.profile import Interval
from thmm_torch.model.penalties import LOG_BETA
from thmm_torch.options import check_number

RESPONSE_COLUMNS = ["parameter", "estimate", "lower", "upper", "unit", "note"]
AT_AN_END = "a limit is the end of the searched range"
_NOT_DETECTED = "no response was detected"
_LIMITS = ["lower", "upper"]
_POINTS = 50
# Nearer to 1, the two profiles would describe a region with no width.
_LARGEST_CORRELATION = 0.99


def response(setup: Setup, found: Mapping[str, Estimated], changes: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tabulate the parameters of the response beside its thresholds.

    `found` is empty if nothing was detected. `changes` are those of the emissions.
    """
    rows = []
    for name, _, unit, *_ in setup.model.reported(setup.rows.timeline.step_seconds):
        estimate, (lower, upper, reaches_an_end) = found.get(name, (np.nan, (np.nan, np.nan, False)))
        note = AT_AN_END if reaches_an_end else ""
        rows.append([name, estimate, lower, upper, unit, note if name in found else _NOT_DETECTED])
    for change in changes:
        rows += change[RESPONSE_COLUMNS].to_numpy().tolist()
    return pd.DataFrame(rows, columns=RESPONSE_COLUMNS).astype(dict.fromkeys(["estimate", *_LIMITS], float))


def not_detected(change: pd.DataFrame) -> pd.DataFrame:
    return change.assign(estimate=np.nan, lower=np.nan, upper=np.nan, note=_NOT_DETECTED)


def _estimated(row: Any) -> Estimated:
    return Estimated(row.estimate, Interval(row.lower, row.upper, reaches_an_end=False))


def _curves(setup: Setup, findings: Findings) -> dict[str, DoseResponse | None]:
    """Build each group's curve, or None where no response was detected."""
    gate = setup.model.gate
    curves = dict.fromkeys(setup.scale.groups)
    assert gate is not None
    for g, row in enumerate(findings.thresholds.itertuples()):
        if row.detected and gate.shape:
            shape = findings.response.set_index("parameter").loc[gate.shape.name]
            pair = [setup.model.layout.indices(LOG_BETA)[g], setup.model.layout.indices(gate.shape.block)[0]]
            (first, both), (_, second) = findings.covariance.matrix[np.ix_(pair, pair)]
            # A higher log beta is a lower dose.
            correlation = -both / np.sqrt(first * second) if first * second > 0 else 0.0
            correlation = np.clip(correlation, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
            curves[row.group] = DoseResponse(gate, _estimated(row), _estimated(shape), float(correlation))
        elif row.detected:
            curves[row.group] = DoseResponse(gate, _estimated(row))
    return curves


def observed_range(setup: Setup) -> tuple[float, float]:
    """Return the covariate's range, without distances of 0."""
    values = setup.rows.table.numbers(setup.scale.threshold.column)
    return setup.scale.nearest if setup.scale.threshold.is_distance else np.nanmin(values), np.nanmax(values)


def _by_group(setup: Setup, findings: Findings, columns: dict[str, Any], name: str, quantity: Any) -> pd.DataFrame:
    parts = []
    curves = _curves(setup, findings)
    for (group, curve), has_limits in zip(curves.items(), findings.thresholds["lower"].notna(), strict=True):
        estimate, lower, upper = (np.nan,) * 3 if curve is None else quantity(curve)
        note = "" if has_limits else "the threshold has no limits"
        if curve is None:
            note = _NOT_DETECTED
        limits = {"lower": lower, "upper": upper} if has_limits else dict.fromkeys(_LIMITS, np.nan)
        parts.append(pd.DataFrame({"group": group, **columns, name: estimate, **limits, "note": note}))
    return pd.concat(parts, ignore_index=True)


def _refuse_zones(setup: Setup, name: str) -> None:
    if setup.model.encoding.zones:
        raise InputError(f"{name} is for a Threshold. In a Zone the chance depends on time as well: see radius().")


def dose_response(setup: Setup, findings: Findings, at: Any) -> pd.DataFrame:
    _refuse_zones(setup, "dose_response")
    is_distance = setup.scale.threshold.is_distance
    if at is None:
        exposure = (np.geomspace if is_distance else np.linspace)(*observed_range(setup), _POINTS)
    else:
        given = list(at) if pd.api.types.is_list_like(at) else [at]
        exposure = np.array([check_number("A value in at", x, 0 if is_distance else -np.inf, ends=True) for x in given])
    return _by_group(setup, findings, {"exposure": exposure}, "probability", lambda curve: curve.probability(exposure))


def effective_range(setup: Setup, findings: Findings, outer: float | None) -> pd.DataFrame:
    _refuse_zones(setup, "effective_range")
    scale = setup.scale
    if not scale.threshold.is_distance:
        raise InputError(
            f"An effective range is a distance, and {scale.threshold.column} was fitted as a level. Give "
            "dose_response() the level at each range, from a model of how the sound spreads."
        )
    limit = min(observed_range(setup)[1], scale.cutoff or np.inf) if outer is None else check_number("outer", outer, 0)
    table = _by_group(setup, findings, {"outer_limit": [limit]}, "estimate", lambda curve: curve.effective_range(limit))
    return table[["group", "estimate", *_LIMITS, "outer_limit", "note"]]


def animals(setup: Setup, final: Fits, findings: Findings) -> pd.DataFrame:
    """Tabulate the animals. With thresholds by animal, each has a row for every group that it was in."""
    timeline = setup.rows.timeline
    gate = setup.model.gate
    problem = setup.problem
    table = pd.DataFrame({"animal": timeline.names, "rows": timeline.rows_of_animal})
    if gate is None:
        return table
    disturbed = disturbed_by_group(problem, final)
    group = problem.data.exposures.group[0].cpu().numpy()
    values = pd.Series(setup.rows.table.numbers(gate.scale.threshold.column)[setup.rows.order.rows])

    def exposure(rows: np.ndarray, exposed: np.ndarray) -> dict[str, Any]:
        name, extreme = ("nearest", "min") if gate.threshold.is_distance else ("highest", "max")
        strongest = values.where(rows).groupby(timeline.animal).agg(extreme)
        return {name: strongest.to_numpy(), "rows_exposed": np.bincount(timeline.animal, exposed).astype(np.int64)}

    if not gate.latent:
        return table.assign(**exposure(group >= 0, np.asarray(disturbed.any(0))))
    parts = []
    posterior = class_probabilities(problem, final).cpu().numpy()
    index = problem.exposure_index(final)[0]
    series_group = problem.series.group[index]
    dose = gate.dose(problem.bound.exposures.value[index], series_group.clamp(min=0)).cpu().numpy()
    for g, population in enumerate(findings.thresholds.itertuples()):
        part = table.assign(group=population.group, estimate=np.nan, lower=np.nan, upper=np.nan, note=_NOT_DETECTED)
        if population.detected:
            is_open = (series_group == g).cpu().numpy()
            met = [dose[is_open & (timeline.animal == animal)] for animal in range(len(table))]
            part = part.assign(**gate.animal_thresholds(final.layout.unpack(final.theta), posterior, met, g))
            if not findings.is_a_curve:
                # Animals that may not differ are each known no better than the population.
                part["lower"] = part["lower"].clip(upper=population.lower)
                part["upper"] = part["upper"].clip(lower=population.upper)
        part = part.assign(**exposure(group == g, disturbed[g]))
        was_in_none = np.bincount(timeline.animal, group >= 0) == 0
        parts.append(part[(np.bincount(timeline.animal, group == g) > 0) | (was_in_none & (g == 0))])
    table = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    first = ["animal", "group", "estimate", *_LIMITS]
    return table[[*first, *table.columns.drop([*first, "note"]), "note"]]
