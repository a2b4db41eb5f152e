"""A zone's radius for any source, with its confidence interval; and what the zones must warn of."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.analysis.findings import Findings
from thmm_torch.analysis.setup import Setup
from thmm_torch.data.radius import RadiusFormula
from thmm_torch.data.zone_scale import zone_data
from thmm_torch.errors import InputError
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.zones.pivot import Pivot
from thmm_torch.model.components.zone import zone_gate
from thmm_torch.model.time_within import log_radii
from thmm_torch.options import check_choice, did_you_mean
from thmm_torch.reading.names import name_key
from thmm_torch.reading.table import read_table
from thmm_torch.wording import number, percent

_NOT_DETECTED = "not detected: this is the best candidate only, so it has no limits"
_FEW = 0.05  # of a zone's passages


def zone_number(setup: Setup, zone: str | None) -> int:
    """Find a zone by its name, which a fit with only one does not need."""
    names = setup.model.group_names
    if not setup.model.encoding.zones:
        raise InputError("This fit has no zone. Fit threshold=thmm.Zone(radius=...), or read result.thresholds.")
    if zone is None and len(names) > 1:
        raise InputError(f"This fit has the zones {', '.join(names)}. Name one with zone=.")
    check_choice("zone", names[0] if zone is None else zone, names)
    return names.index(zone or names[0])


def radius(setup: Setup, findings: Findings, at: Any, zone: int) -> pd.DataFrame:
    """Tabulate the radius in km at some covariates. Those that are not given are a typical source's."""
    formula = setup.model.encoding.zones[zone].formula
    given = _as_frame(at, formula)
    frame = _completed(given, formula)
    for warning in outside_seen(formula, frame):
        warnings.warn(warning, stacklevel=4)
    estimate, lower, upper = radius_with_limits(setup, findings, zone, frame)
    table = given.assign(estimate=estimate, lower=lower, upper=upper)
    return table if findings.final.on[zone] else table.assign(note=_NOT_DETECTED)


def radius_with_limits(setup: Setup, findings: Findings, zone: int, frame: pd.DataFrame) -> np.ndarray:
    """Give the estimate and its limits [3, rows], for complete covariates."""
    gate = zone_gate(setup.model.gate)
    formula = gate.designs[zone].formula
    fit = (findings.final if findings.final.on[zone] else findings.best).as_fits(setup.problem)
    typical, slopes = (x[0].cpu().numpy() for x in gate.log_radius(fit.layout.unpack(fit.theta), zone))
    terms = formula.terms(frame)  # [rows, K]
    slope_limits = findings.response.set_index("parameter").loc[gate.slope_blocks(zone), ["lower", "upper"]]
    pivot = Pivot.of(setup.problem, fit, zone, slope_limits.to_numpy(float) * formula.design.sd[:, None])
    of_typical = (np.log(findings.thresholds.loc[zone, ["lower", "upper"]].to_numpy(float)) - typical) ** 2
    at_pivot = (of_typical - pivot.squared_margins_of_typical).clip(min=0)
    below, above = np.sqrt(at_pivot[:, None] + pivot.squared_margins(terms))
    log_radius = typical + terms @ slopes
    return np.exp([log_radius, log_radius - below, log_radius + above])


def _as_frame(at: Any, formula: RadiusFormula) -> pd.DataFrame:
    if at is None:
        return pd.DataFrame(formula.typical, index=[0])
    if isinstance(at, pd.DataFrame):
        return at
    if not isinstance(at, Mapping):
        raise InputError(f"at is {at!r}; give a table, or columns by name such as {{'sog': [8, 12, 16]}}.")
    columns = {name: list(values) if pd.api.types.is_list_like(values) else [values] for name, values in at.items()}
    rows = max(map(len, columns.values()), default=1)
    if any(len(values) not in (1, rows) for values in columns.values()):
        raise InputError("The columns of at differ in length. Give each one value, or one for every row.")
    return pd.DataFrame({name: x if len(x) == rows else x * rows for name, x in columns.items()}, index=range(rows))


def _completed(given: pd.DataFrame, formula: RadiusFormula) -> pd.DataFrame:
    """Check the user's covariates, and add the typical values of the others."""
    frame = pd.DataFrame(formula.typical, index=range(len(given)))
    if not given.size:
        return frame
    table = read_table(given, {"timezone": "UTC"})
    table.name = "at"
    used = {name_key(name): name for name in formula.typical}
    for column in table.columns:
        name = used.get(name_key(column))
        if name is None:
            _about_unused(column, table.is_numeric(column), formula)
            continue
        is_time = formula.covariates.of_rows.get(name) == "time"
        values = table.numbers(column) if formula.is_number(name) else (table.times if is_time else table.text)(column)
        missing = pd.isna(values)
        if missing.any():
            raise table.error(column, missing, "is missing", "Fill it in, or leave the column out for a typical value.")
        if name in formula.least and (values <= 0).any():
            raise table.error(column, values <= 0, "has no log", "Give a value above 0.")
        frame[name] = values
    formula.design.matrix(formula.as_table(frame, "at"))  # which refuses a label that the fit has not seen
    return frame


def _about_unused(column: str, is_number: bool, formula: RadiusFormula) -> None:
    """Warn of a number in `at` that has no effect. A label may only name its row, and is let pass."""
    if is_number:
        hint = did_you_mean(column, formula.typical)
        warnings.warn(f"The radius {formula.design.formula!r} does not depend on {column}.{hint}", stacklevel=6)


def outside_seen(formula: RadiusFormula, frame: pd.DataFrame) -> Iterator[str]:
    for name in filter(formula.is_number, frame):
        lowest, highest = formula.seen[name]
        is_outside = ~frame[name].between(lowest * (1 - 1e-9), highest * (1 + 1e-9))
        if is_outside.any():
            yield (
                f"This extrapolates: {name} is {frame[name][is_outside].iloc[0]:g}, and the fitted sources had only "
                f"{number(lowest)} to {number(highest)}."
            )


def about_the_zones(problem: Problem, final: Fits, best: Fits) -> Iterator[str]:
    """Warn of attributes that were filled in, and of radii that go beyond where sources were looked for."""
    for zone, design in enumerate(problem.model.encoding.zones):
        gate = zone_gate(problem.model.gate)
        data = zone_data(problem.data)
        passages = data.passages[zone]
        fit = final if final.on[0, zone] else best
        log_radius = log_radii(passages, *gate.log_radius(fit.layout.unpack(fit.theta), zone))[0]
        is_inside = passages.log_near < log_radius
        whose = gate.threshold.whose(design.zone.group)
        if data.unknown[zone]:
            time_inside = passages.duration.abs() * is_inside
            share = float(time_inside[passages.is_filled].sum() / time_inside.sum().clamp(min=1e-300))
            yield (
                f"{data.unknown[zone]} That bears on about {percent(share)} of the time in the zone{whose}. Complete "
                "the attributes, or leave those sources out with the Source's drop_where."
            )
        is_cut_off = is_inside & (log_radius > np.log(design.reach))
        if final.on[0, zone] and is_cut_off.sum() > _FEW * is_inside.sum():
            yield (
                f"For some sources the radius{whose} passes {number(design.reach)} km, beyond which no source was "
                "looked for, as they are too many or out of range. Their radius is not to be trusted."
            )


def extrapolations(setup: Setup, problem: Problem) -> Iterator[str]:
    """Say where the sources of another table go beyond those that were fitted."""
    for design, fitted, new in zip(
        setup.model.encoding.zones,
        zone_data(setup.problem.data).passages,
        zone_data(problem.data).passages,
        strict=True,
    ):
        lowest, highest = fitted.terms.aminmax(dim=0) if design.formula.names else (fitted.terms, fitted.terms)
        for k, term in enumerate(design.formula.names):
            is_outside = (new.terms[:, k] < lowest[k] - 1e-9) | (new.terms[:, k] > highest[k] + 1e-9)
            share = float(is_outside.double().mean()) if len(is_outside) else 0.0
            if share > _FEW:
                yield (
                    f"This extrapolates: in {percent(share)} of the sources' passages, {term} lies outside the range "
                    "that the fitted sources had."
                )
