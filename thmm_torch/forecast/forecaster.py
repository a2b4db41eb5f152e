"""Comparing plans: what a fit can answer, with which animals, and the table of changes."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.data.radius import SPEED
from thmm_torch.data.zone_scale import ZoneDesign
from thmm_torch.errors import InputError
from thmm_torch.forecast import held
from thmm_torch.forecast.check import failures
from thmm_torch.forecast.edits import is_speed
from thmm_torch.forecast.moving import Flight, MovingAnimals
from thmm_torch.forecast.nearby import CannotMove
from thmm_torch.forecast.plan import Plan, read_plans
from thmm_torch.forecast.planned import Planned, carry_out
from thmm_torch.forecast.tagged import Tagged
from thmm_torch.geometry.scene import Scene
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.space import Plane
from thmm_torch.inference.uncertainty import Z_95
from thmm_torch.model.components.zone import ZoneGate
from thmm_torch.model.simulation import child_seed
from thmm_torch.options import check_choice
from thmm_torch.preparation.scenes import find_sources
from thmm_torch.wording import HOURS_A_DAY, joined, number

AUTO = "auto"
MOVING = "moving"
HELD = "held"
_ANIMALS = AUTO, MOVING, HELD
_HELD_LEAVES_OUT = (
    "That leaves out how a plan would change where the animals go. If they flee, today's tracks already shun today's "
    "sources, so the gain from moving those is understated, and may have the wrong sign."
)
_ZONE_WITH_SPEED = "Fit a zone whose radius may depend on speed, such as Zone(radius='~ log(speed_knots)')."


class Forecaster:
    """Answers plans for one fit, and keeps what is costly to work out. `of` gives a fit's own."""

    def __init__(self, fit: FittedModel) -> None:
        self.fit = fit

    @classmethod
    def of(cls, fit: FittedModel) -> "Forecaster":
        return fit.kept.setdefault(cls.__name__, cls(fit))

    @cached_property
    def scene(self) -> Scene:
        """The fit's sources and rows. It refuses a fit that can answer no plan."""
        fit = self.fit
        assert fit.scale
        if fit.surroundings is None:
            raise InputError(
                "A forecast needs the sources, and this fit has none. Fit a table from `prepare` with a Zone, or give "
                "fit the sources. For a table that already holds the planned exposure, use impact(table)."
            )
        if not fit.is_detected:
            raise InputError(
                "No response was detected, so there is none to forecast. That does not show there is none."
            )
        return fit.surroundings.scene

    @cached_property
    def tagged(self) -> Tagged:
        return Tagged.of(self.scene, self.fit.problem.data)

    @cached_property
    def animals(self) -> MovingAnimals:
        return MovingAnimals(self.fit, self.tagged)

    @cached_property
    def flight(self) -> Flight | None:
        """How far the animals flee, or None if the fit cannot tell.

        Round sources that stand still it cannot, since animals may head away from a place for reasons of their own.
        """
        if self.fit.surroundings is None or not self.fit.is_detected or self.scene.is_fixed:
            return None
        try:
            return self.animals.flight
        except CannotMove:
            return None

    @cached_property
    def why_held(self) -> str:
        """Say why moving animals cannot be trusted, or nothing if they can."""
        try:
            return failures(self.animals.check)
        except CannotMove as reason:
            return str(reason)

    def warn_of_flight(self) -> None:
        """Warn the caller of `impact`."""
        if self.flight and self.flight.is_clear:
            warnings.warn(
                "These animals flee, and impact holds them on their tracks. Its cost can be off by half, and it says "
                "little of sources in other places. compare() sets the animals moving: Plan(traffic=0) gives the cost.",
                stacklevel=3,
            )

    def check(self) -> pd.DataFrame:
        try:
            return self.animals.check.copy()
        except CannotMove as reason:
            raise _refusal(str(reason)) from None

    def moving_cost(self) -> np.ndarray:
        """Give today's change [N] in each state's share of time, against no exposure."""
        return self.animals.today.change[0].mean(0)

    def moving_cost_interval(self) -> np.ndarray:
        """Give its 95% limits [2, N]. Asked for before `why_held`, it spares that a run of its own."""
        reach = np.multiply.outer([-Z_95, Z_95], self.animals.cost_error)
        return self.moving_cost() + reach

    def compare(self, plans: Any, animals: str) -> pd.DataFrame:
        """Tabulate each plan's change. The table's `attrs` say which `animals` were used, and hold any `warnings`."""
        check_choice("animals", animals, _ANIMALS)
        with recorded_warnings() as said:
            planned = self.carry_out(read_plans(plans))
            sources = list(planned.values())
            try:
                moved = None if animals == HELD else self.animals.changes(sources)  # it spares the check its own run
                animals = self.choose(animals)
            except CannotMove as reason:
                moved = None
                animals = _held_instead(animals, str(reason))
        if animals == HELD or moved is None:
            shares, reach = held.changes(self.fit, sources)
        else:
            shares, error = moved
            reach = np.multiply.outer([-Z_95, Z_95], error)
        change = shares[1:] - shares[0]
        hours = {"hours_a_day": shares[1:], "change": change, "lower": change + reach[0], "upper": change + reach[1]}
        index = pd.MultiIndex.from_product([planned, range(1, shares.shape[1] + 1)], names=["plan", "state"])
        table = pd.DataFrame(
            {name: HOURS_A_DAY * x.ravel().astype(float) for name, x in hours.items()}, index
        ).reset_index()
        if self.fit.state_names:
            table["state_name"] = np.array(self.fit.state_names)[table["state"] - 1]
        table.attrs = {"animals": animals, "warnings": said, "notes": [f"The animals were {animals}."]}
        return table

    def choose(self, animals: str) -> str:
        """Settle whether the animals move, and warn of what speaks against that choice."""
        check_choice("animals", animals, _ANIMALS)
        if animals == HELD:
            if self.flight and self.flight.is_clear:
                warnings.warn(f"These animals flee, but their tracks are held. {_HELD_LEAVES_OUT}", stacklevel=2)
            return HELD
        if animals == MOVING:
            if shortfalls := failures(self.check()):
                warnings.warn(f"Do not rely on these moving animals: {shortfalls}. See check_movement().", stacklevel=2)
            return MOVING
        return _held_instead(animals, self.why_held) if self.why_held else MOVING

    def carry_out(self, plans: Any) -> dict[str, Sources]:
        """Make each plan's sources, and refuse a plan that the fit cannot answer."""
        self._check_has_a_cost()
        found = {}
        for name, plan in ({} if plans is None else read_plans(plans)).items():
            try:
                planned = carry_out(plan, self.scene, self._read, child_seed(self.fit.settings.seed, "plans"))
                for caution in self._cautions(plan, planned):
                    warnings.warn(f"The plan {name!r} {caution}", stacklevel=2)
            except InputError as error:
                raise InputError(f"The plan {name!r} cannot be forecast. {error}") from None
            found[name] = planned.sources
        return found

    def _check_has_a_cost(self) -> None:
        fit = self.fit
        assert self.scene and fit.surroundings
        if not fit.scale.threshold.affects_transitions or fit.settings.model.states < 2:
            raise InputError(
                "This fit lets no animal switch behaviour because of the exposure, so no plan can change its time in a "
                "state. Fit 2 or more states, with 'transitions' among what the response affects."
            )
        if fit.surroundings.objection:
            raise InputError(f"Changed sources would not give all that this fit uses: {fit.surroundings.objection}.")

    def _read(self, planned: Any) -> Sources:
        today = self.scene.sources
        options = {"sources": planned, **today.position}
        if not isinstance(planned, Sources) and not str(planned).lower().endswith(".npz"):
            options["units"] = today.space.units if isinstance(today.space, Plane) else None
            options["max_distance_km"] = today.max_distance_km
        sources = find_sources(self.fit.rows.table, options, time=self.fit.rows.order.time or None)
        assert sources is not None
        return sources

    def _cautions(self, plan: Plan, planned: Planned) -> Iterator[str]:
        """Yield the ends of sentences on where a plan goes beyond the fit, or raise if it lies wholly beyond."""
        gate = self.fit.gate
        if not isinstance(gate, ZoneGate):
            if planned.slowed:
                raise InputError(f"A threshold is the same at every speed. {_ZONE_WITH_SPEED}")
            return
        designs = [design for design, on in zip(gate.designs, self.fit.findings.final.on, strict=True) if on]
        zone_of = {name: design for name in planned.changed for design in designs if design.zone.name in (None, name)}
        if unseen := [name for name in planned.changed if name not in zone_of]:
            if not zone_of:
                raise InputError(f"It changes only {joined(unseen)}, to which this fit detected no response.")
            yield f"also changes {joined(unseen)}, to which this fit detected no response. That counts for nothing."
        for name, design in zone_of.items():
            covariates = design.formula.covariates
            if name in planned.slowed and not any(map(is_speed, [*covariates.of_sources, *covariates.worked_out])):
                raise InputError(
                    f"The radius of {name} is {design.zone.radius}, so a slower vessel could only stay longer. "
                    f"{_ZONE_WITH_SPEED}"
                )
            yield from _beyond_the_fit(plan, design, self.scene.sources.named(name), planned.sources.named(name))


def _beyond_the_fit(plan: Plan, design: ZoneDesign, today: Sources, planned: Sources) -> Iterator[str]:
    formula = design.formula
    if SPEED in formula.covariates.worked_out and plan.max_knots and plan.max_knots < formula.seen[SPEED][0]:
        yield f"extrapolates: no fitted source was slower than {number(formula.seen[SPEED][0])} knots."
    for column in formula.covariates.of_sources if planned.fixed or planned.reports else ():
        before, after = (_all_values(sources, column) for sources in (today, planned))
        if after.isna().mean() > before.isna().mean() and plan.sources is not None:
            yield f"lacks the {column} of some sources, which is taken as the typical {formula.typical[column]}."
        if not formula.is_number(column):
            if new := sorted(set(after.dropna()) - set(before.dropna())):
                yield f"has a {column} of {joined(new)}, which is new, and is taken as {formula.typical[column]}."
        elif after.min() < before.min() or after.max() > before.max():
            yield (
                f"extrapolates: its {column} runs from {number(after.min())} to {number(after.max())}, and that of "
                f"the fitted sources from {number(before.min())} to {number(before.max())}."
            )


def _all_values(sources: Sources, column: str) -> pd.Series:
    return pd.Series(sources.label(column, np.arange(len(sources.fixed or ()) + len(sources.reports or ()))))


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Hold warnings back, and list them when the block ends."""
    said: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield said
    said += dict.fromkeys(str(warning.message) for warning in caught)


def warn_again(table: pd.DataFrame) -> pd.DataFrame:
    """Give the warnings that a table holds to whoever called the caller."""
    for warning in table.attrs["warnings"]:
        warnings.warn(warning, stacklevel=3)
    return table


def _held_instead(animals: str, reason: str) -> str:
    if animals == MOVING:
        raise _refusal(reason) from None
    warnings.warn(f"The tracks were held, since {reason}. {_HELD_LEAVES_OUT}", stacklevel=2)
    return HELD


def _refusal(reason: str) -> InputError:
    return InputError(f"These animals cannot be set moving, since {reason}. Use animals='held'.")
