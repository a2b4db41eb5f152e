"""A made-up field study: a range with sources in it, and tags that fix the animals' positions."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry import CarriedSources, Scene, Sources
from thmm_torch.geometry.scene import CLOSEST, DISTANCE
from thmm_torch.options import check_choice, check_number, settle_integer
from thmm_torch.scenarios import walks
from thmm_torch.scenarios.designs import KM_A_NAUTICAL_MILE, MINUTES_A_DAY, TRACK, clock_times

STEP = "step"
ANGLE = "angle"
_FEWEST_FIXES = 3
MOST_STEPS = 20_000_000
# In radii of the range: how far a lane runs each way, how far out turbines stand, and the size of the ground's patches.
_LANE_REACH = 3.0
_TURBINE_REACH = 0.8
_PATCH = 0.25


@dataclass(frozen=True)
class Fieldwork:
    """A field study, in which every data set has its own ground, sources and tracks.

    Args:
        sources: "lane" has ships at random times, on a straight lane through the middle of the range. "turbines" stand
            at random places. "piling" is the same, but on in only half of the spells.
        days: How long each animal is followed.
        fix_minutes: The time between fixes.
        step_minutes: The time between simulated steps, to which the streams and matrices refer. None is `fix_minutes`.
        range_km: The radius of the animals' range.
        ground_sd: The standard deviation, over the range, of the ground's effect on the log odds of changing state.
        spell_hours: The mean time between ships, or the length of a spell of piling or of quiet.
        knots: The speed of the ships.
        sites: How many turbines or piles there are.
    """

    sources: str = "lane"
    days: float = 10.0
    fix_minutes: float = 60.0
    step_minutes: float | None = None
    range_km: float = 10.0
    ground_sd: float = 0.0
    spell_hours: float = 4.0
    knots: float = 13.0
    sites: int = 3

    def __post_init__(self) -> None:
        check_choice("scenario.fieldwork.sources", self.sources, ("lane", "turbines", "piling"))
        for name in ("days", "fix_minutes", "range_km", "spell_hours", "knots"):
            check_number(f"scenario.fieldwork.{name}", getattr(self, name), 0)
        check_number("scenario.fieldwork.ground_sd", self.ground_sd, 0, 10, ends=True)
        settle_integer(self, "scenario.fieldwork.sites", 1, 1000)
        if self.step_minutes is not None:
            check_number("scenario.fieldwork.step_minutes", self.step_minutes, 0)
            if not math.isclose(self.steps_a_fix * self.step_minutes, self.fix_minutes):
                raise InputError(
                    f"scenario.fieldwork.fix_minutes is {self.fix_minutes:g}; give a multiple of step_minutes, which "
                    f"is {self.step_minutes:g}."
                )
        if self.fixes < _FEWEST_FIXES:
            raise InputError(
                f"A fix every {self.fix_minutes:g} minutes for {self.days:g} days gives an animal fewer than "
                f"{_FEWEST_FIXES} fixes. Raise scenario.fieldwork.days, or lower fix_minutes."
            )

    @property
    def fixes(self) -> int:
        """The number of fixes of one animal."""
        return round(self.days * MINUTES_A_DAY / self.fix_minutes)

    @property
    def steps_a_fix(self) -> int:
        return round(self.fix_minutes / (self.step_minutes or self.fix_minutes))

    def days_for(self, fixes: int) -> float:
        return fixes * self.fix_minutes / MINUTES_A_DAY

    def check_size(self, animals: int) -> None:
        steps = animals * self.fixes * self.steps_a_fix
        if steps > MOST_STEPS:
            raise InputError(
                f"The scenario would simulate {steps:,} steps, and the most is {MOST_STEPS:,}. Give it fewer tracks, "
                "fewer scenario.fieldwork.days or a longer step_minutes."
            )

    def follow(
        self, animals: int, matrices: np.ndarray, moves: walks.Moves, threshold_km: float, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, walks.Paths]:
        """Return a table like that of `prepare`, which brings its sources, and the truth at its fixes."""
        minutes = np.arange(self.fixes * self.steps_a_fix) * (self.step_minutes or self.fix_minutes)
        sources, places = self._ships(minutes, rng) if self.sources == "lane" else self._sites(minutes, rng)
        ground = walks.Ground.draw(self.ground_sd, _PATCH * self.range_km, rng)
        paths = walks.Walk(matrices, moves, places, threshold_km, self.range_km, ground).paths(animals, rng)
        at_fixes = walks.Paths(*(values[:, :: self.steps_a_fix] for values in paths))
        return tagged(at_fixes.place, clock_times(minutes[:: self.steps_a_fix]), sources, [DISTANCE, CLOSEST]), at_fixes

    def _ships(self, minutes: np.ndarray, rng: np.random.Generator) -> tuple[Sources, np.ndarray]:
        """Return the sources, and their places [steps, most at once]."""
        reach = _LANE_REACH * self.range_km
        crossing = 2 * reach / (self.knots * KM_A_NAUTICAL_MILE / 60)
        count = math.ceil((minutes[-1] + crossing) / (60 * self.spell_hours))
        starts = np.sort(rng.uniform(-crossing, minutes[-1], count))
        ends_km = reach * rng.choice([-1, 1], count)
        voyages = [
            (clock_times(np.array([start, start + crossing])), [[-end, 0], [end, 0]])
            for start, end in zip(starts, ends_km, strict=True)
        ]
        first = np.searchsorted(starts, minutes - crossing)
        stop = np.searchsorted(starts, minutes, side="right")
        ship = first[:, None] + np.arange((stop - first).max())
        is_there = ship < stop[:, None]
        ship = ship.clip(max=count - 1)
        along_km = ends_km[ship] * (2 * (minutes[:, None] - starts[ship]) / crossing - 1)
        sources = Sources.on_plane(voyages=voyages, coverage=clock_times(minutes[[0, -1]]))
        return sources, np.where(is_there, along_km, np.inf)

    def _sites(self, minutes: np.ndarray, rng: np.random.Generator) -> tuple[Sources, np.ndarray]:
        places = walks.scattered(self.sites, _TURBINE_REACH * self.range_km, rng)
        points = np.column_stack([places.real, places.imag])
        if self.sources == "turbines":
            return Sources.on_plane(points=points), np.broadcast_to(places, (len(minutes), self.sites))
        length = 60 * self.spell_hours
        spell = (minutes // length).astype(np.int64)
        chosen = np.sort(rng.permutation(spell[-1] + 1)[: spell[-1] // 2 + 1])
        sources = Sources.on_plane(points=points, on=clock_times(length * np.column_stack([chosen, chosen + 1])))
        return sources, np.where(np.isin(spell, chosen)[:, None], places, np.inf)


def tagged(places: np.ndarray, times: np.ndarray, sources: Sources, columns: list[str]) -> pd.DataFrame:
    """Make a table like that of `prepare` from fixes [animals, fixes], with some columns of exposure."""
    table = _tracks(places, times)
    scene = Scene(sources, table[["x", "y"]].to_numpy(), table["time"].to_numpy(), table[TRACK].to_numpy())
    table = table.join(scene.measure(columns))
    table.attrs["sources"] = CarriedSources(sources)
    return table


def _tracks(places: np.ndarray, times: np.ndarray) -> pd.DataFrame:
    """Make a row for each of the fixes [animals, fixes]. A row's step leads to the next fix."""
    steps = np.diff(places, append=np.nan)
    before = np.roll(steps, 1, axis=1)
    turns = np.where((steps == 0) | (before == 0), np.nan, np.angle(steps * before.conj()))
    track = np.repeat(np.arange(1, len(places) + 1), len(times))
    columns = {"x": places.real, "y": places.imag, STEP: np.abs(steps), ANGLE: turns}
    labels = {TRACK: track, "animal": track, "time": np.tile(times, len(places))}
    return pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})
