"""The sources as they would be under a plan."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.forecast.edits import Draft, merged, voyage_of_report
from thmm_torch.forecast.plan import Plan
from thmm_torch.geometry.arrays import DAY, nanoseconds
from thmm_torch.geometry.scene import Scene
from thmm_torch.geometry.sources import Sources
from thmm_torch.options import did_you_mean
from thmm_torch.preparation.quality import Rule
from thmm_torch.reading.names import name_key
from thmm_torch.reading.table import read_table
from thmm_torch.wording import joined

INPUT = "input"
# Planned sources that cover less than the first share of the rows are refused, and less than the second warned of.
_LEAST_COVERED = 0.5
_WELL_COVERED = 0.95


class Planned(NamedTuple):
    sources: Sources  # with today's inputs and coverage; an input may be empty
    changed: list[str]  # the inputs that the plan touches
    slowed: list[str]  # those of them that have vessels under its speed limit


def carry_out(plan: Plan, scene: Scene, read: Callable[[Any], Sources], seed: int) -> Planned:
    """Change the sources of a scene. `read` reads the user's planned sources for its rows."""
    today = {name: scene.sources.named(name) for name in scene.sources.names}
    chosen = _chosen(plan.rules, scene.sources)
    if plan.sources is None:
        drafts = {name: Draft.of(today[name], meets) for name, meets in chosen.items()}
    else:
        drafts = _replacements(read(plan.sources), {name: today[name] for name in chosen}, scene)
    drafts = _edited(plan, drafts, scene, np.random.default_rng(seed))
    inputs = dict(today)
    for name, draft in drafts.items():
        inputs[name] = merged(name, [Draft.of(today[name], ~chosen[name]).finished(name), draft.finished(name)])
    sources = replace(Sources.join(list(inputs.values())), periods=scene.sources.periods)
    return Planned(sources, list(drafts), [name for name, draft in drafts.items() if draft.max_knots is not None])


def _edited(plan: Plan, drafts: dict[str, Draft], scene: Scene, rng: np.random.Generator) -> dict[str, Draft]:
    has_vessels = any(draft.reports for draft in drafts.values())
    if plan.max_knots is not None and not has_vessels:
        raise InputError("max_knots is for sources that move, and this plan covers none.")
    if plan.traffic == 0:
        return {name: Draft.of(draft.today, np.zeros(0, bool)) for name, draft in drafts.items()}
    if plan.traffic not in (None, 1):
        if not has_vessels and not all(draft.fixed and draft.fixed.comes_and_goes.all() for draft in drafts.values()):
            raise InputError(
                "traffic multiplies passages or bouts, and these sources are always there. Remove some with traffic=0 "
                "and where, or give a new layout as sources."
            )
        days = np.unique(nanoseconds(scene.times)[scene.known] // DAY)
        resampled = Draft.with_passages if has_vessels else Draft.with_bouts
        drafts = {name: resampled(draft, plan.traffic or 1, days, rng) for name, draft in drafts.items()}
    if plan.shift_km is not None:
        drafts = {name: draft.shifted(*plan.shift_km) for name, draft in drafts.items()}
    if plan.max_knots is not None:
        drafts = {name: draft.slowed(plan.max_knots) for name, draft in drafts.items()}
    return drafts


def _chosen(rules: list[Rule], sources: Sources) -> dict[str, np.ndarray]:
    """Mark the fixed features and reports that meet any rule, for each input that has some."""
    offered = [INPUT, "source", *sources.attribute_names]
    for rule in rules:
        if name_key(rule.column) not in map(name_key, offered):
            hint = did_you_mean(rule.column, offered)
            raise InputError(f"The sources have no column {rule.column!r}.{hint} A rule can use {', '.join(offered)}.")
    marks = {name: _meeting(rules, name, sources.named(name)) for name in sources.names}
    chosen = {name: meets for name, meets in marks.items() if meets.any()}
    if not chosen:
        column = rules[0].column
        features = np.arange(len(sources.fixed or ()) + len(sources.reports or ()))
        values = pd.Series(sources.label(column, features) if sources.find_attribute(column) else sources.names)
        examples = ", ".join(map(str, values.value_counts().index[:8]))
        raise InputError(
            f"No source meets {' or '.join(map(str, rules))}. The commonest values of {column} are {examples}."
        )
    return chosen


def _meeting(rules: list[Rule], name: str, own: Sources) -> np.ndarray:
    fixed = len(own.fixed or ())
    features = np.arange(fixed + len(own.reports or ()))
    if not rules:
        return np.ones(len(features), bool)
    meets = np.zeros(len(features), bool)
    is_unknown = np.zeros(len(features), bool)
    for rule in rules:
        if own.find_attribute(rule.column):
            codes, levels = pd.factorize(own.label(rule.column, features))
        elif name_key(rule.column) == INPUT:
            codes = np.zeros(len(features), int)
            levels = [name]
        else:
            continue
        if len(levels):
            table = read_table(pd.DataFrame({rule.column: levels}))
            meets |= np.append(rule.rows(table, rule.column), False)[codes]
        is_unknown |= codes < 0
    unit = np.append(np.arange(fixed), fixed + voyage_of_report(own.reports)) if own.reports else features
    known = np.bincount(unit, meets | ~is_unknown)
    if unknown := int((known == 0).sum()):
        warnings.warn(
            f"{' or '.join(rule.column for rule in rules)} is unknown for {unknown:,} of the voyages or sites of "
            f"{name}, so the plan leaves those as they are.",
            stacklevel=2,
        )
    return (2 * np.bincount(unit, meets) >= known.clip(min=1))[unit]


def _replacements(planned: Sources, today: dict[str, Sources], scene: Scene) -> dict[str, Draft]:
    """Match each planned input to the one of today's that has its name, or else to the only one of its sort."""
    covered = len(np.intersect1d(replace(scene, sources=planned).known, scene.known)) / len(scene.known)
    gap = f"The planned sources cover {covered:.0%} of the rows that were fitted, and count as absent on the others."
    if covered < _LEAST_COVERED:
        raise InputError(f"{gap} Give them the dates of the tracks, or state their coverage in a Source.")
    if covered < _WELL_COVERED:
        warnings.warn(gap, stacklevel=2)
    parts: dict[str, list[Sources]] = {}
    for name in planned.names:
        own = planned.named(name)
        alike = [other for other, sources in today.items() if bool(sources.reports) == bool(own.reports)]
        matches = [name] if name in today else alike or list(today)
        if len(matches) > 1:
            raise InputError(
                f"The planned sources could stand for {joined(matches)}. Say which, as in "
                f"sources=Source(path, name={matches[0]!r})."
            )
        parts.setdefault(matches[0], []).append(own if own.inputs else own.as_input(name, {}))
    wholes = {name: merged(name, own) for name, own in parts.items()}
    return {name: Draft.of(own, _meeting([], name, own)) for name, own in wholes.items()}
