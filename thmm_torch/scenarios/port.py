"""A made-up port: whales among a mixed fleet and piling, simulated by the minute and tagged more coarsely."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.data.zone import Zone, Zones
from thmm_torch.errors import InputError
from thmm_torch.geometry import Sources
from thmm_torch.geometry.scene import CLOSEST, DISTANCE, HEADING
from thmm_torch.model.families import Gamma, VonMises
from thmm_torch.model.simulation import child_seed
from thmm_torch.model.spec import ModelSpec
from thmm_torch.options import build, check_choice, check_integer, check_number, settle_integer
from thmm_torch.reading.names import POSITION_ERROR
from thmm_torch.scenarios import traffic, walks
from thmm_torch.scenarios.designs import DISTURBED, MINUTES_A_DAY, STATE, clock_times
from thmm_torch.scenarios.fieldwork import MOST_STEPS, tagged
from thmm_torch.scenarios.traffic import PILING, SHIPS, Piling, Presence, Vessels
from thmm_torch.scenarios.whales import Lives, Whales

# The vessel that `radius_km` is for.
_USUAL_KNOTS = 13.0
_USUAL_LENGTH = 100.0
_HOMES_AROUND = 3j  # km north of the middle, so that a lane through it has a better side
_HOMES_WITHIN_KM = 5.0
# The made-up dives: their mean depths in metres, and the shape of their gamma distribution.
_FORAGING_DEPTH = 200.0
_TRAVEL_DEPTH = 30.0
_DEPTH_SHAPE = 6.0
# Argos fixes differ in quality, and their errors have heavy tails.
_ERROR_SPREAD = 0.7  # the standard deviation of the log of a fix's standard error
_ERROR_DEGREES = 4  # of freedom, of Student's t


@dataclass(frozen=True)
class Port:
    """A port, in which every data set has its own traffic and whales. Nothing here is shared with a fitted model.

    Args:
        fleet: By kind, the options of `Vessels`. A kind that is None is left out.
        piling: The options of `Piling`, or None for none.
        whales: The options of `Whales`.
        radius_km: The true radius of a vessel of 100 m at 13 knots. With 0, whales ignore vessels.
        speed_power: The radius grows as this power of a vessel's speed.
        length_power: And as this power of its length.
        tracks: How many whales are tagged.
        days: How long each is followed.
        fix_minutes: The time between fixes.
        error_km: The median standard error of a fix, east and north. The table gives each fix its own.
    """

    fleet: Mapping[str, Any]
    piling: Any = None
    whales: Any = field(default_factory=Whales)
    radius_km: float = 3.0
    speed_power: float = 1.0
    length_power: float = 0.4
    tracks: int = 12
    days: float = 14.0
    fix_minutes: int = 30
    error_km: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.fleet, Mapping) or not any(self.fleet.values()):
            raise InputError("scenario.fleet must name a kind of vessel, as in {cargo: {a_day: 8}}.")
        fleet = {kind: build(Vessels, f"scenario.fleet.{kind}", own) for kind, own in self.fleet.items() if own}
        object.__setattr__(self, "fleet", fleet)
        object.__setattr__(self, "whales", build(Whales, "scenario.whales", self.whales))
        if self.piling is not None:
            object.__setattr__(self, "piling", build(Piling, "scenario.piling", self.piling))
        for name in ("radius_km", "error_km"):
            check_number(f"scenario.{name}", getattr(self, name), 0, ends=True)
        for name in ("speed_power", "length_power"):
            check_number(f"scenario.{name}", getattr(self, name), -5, 5, ends=True)
        settle_integer(self, "scenario.tracks", 1)
        check_number("scenario.days", self.days, 1, MOST_STEPS / MINUTES_A_DAY / self.tracks, ends=True)
        settle_integer(self, "scenario.fix_minutes", 1, MINUTES_A_DAY // 3)
        if not any(round(vessels.a_day * self.days) for vessels in fleet.values()):
            raise InputError("No vessel of scenario.fleet would pass. Raise its a_day, or scenario.days.")

    @property
    def rows(self) -> int:
        return self.tracks * self._fixes

    @property
    def spec(self) -> ModelSpec:
        """The model that fits this scenario: a zone for each kind of source, with the terms that vary."""
        vessels = self.fleet.values()
        varies = {"log(sog)": [own.knots for own in vessels], "log(length)": [own.length for own in vessels]}
        terms = [term for term, ranges in varies.items() if np.ptp(ranges) > 0]
        zones = [Zone(SHIPS, f"~ {' + '.join(terms) or 1}")]
        if self.piling is not None:
            zones.append(Zone(PILING, lingers=True))
        return ModelSpec({"step": Gamma(), "angle": VonMises(), "dive": Gamma()}, 2, threshold=Zones.of(zones))

    def truth_for(self, typical: Mapping[str, float]) -> dict[str, float | None]:
        """Give each zone's true radius for a fit's typical vessel, or None if it has no effect."""
        middling = self.typical.iloc[0]
        radii = {SHIPS: self.radius(*(typical.get(name, middling[name]) for name in ("sog", "length")))}
        if self.piling is not None:
            radii[PILING] = self.piling.radius_km
        return {name: float(radius) or None for name, radius in radii.items()}

    def resized(self, rows: int | None = None, tags: int | None = None) -> "Port":
        """Change the rows in all, or the number of tracks. These keep their length, unless `rows` is given too."""
        tracks = self.tracks if tags is None else check_integer("tags", tags, 1)
        fixes = self._fixes if rows is None else check_integer("rows", rows, 2) // tracks
        return replace(self, tracks=tracks, days=fixes * self.fix_minutes / MINUTES_A_DAY)

    def radius(self, sog: Any = _USUAL_KNOTS, length: Any = _USUAL_LENGTH) -> Any:
        """Return the true radius, in km, of vessels with these speeds and lengths."""
        by_speed = (sog / _USUAL_KNOTS) ** self.speed_power
        by_length = (length / _USUAL_LENGTH) ** self.length_power
        return self.radius_km * by_speed * by_length

    @property
    def typical(self) -> pd.DataFrame:
        """A row for a middling vessel of each kind: kind, sog, length and its true radius_km."""
        rows = [(kind, np.mean(own.knots), np.mean(own.length)) for kind, own in self.fleet.items()]
        vessels = pd.DataFrame(rows, columns=["kind", "sog", "length"])
        return vessels.assign(radius_km=self.radius(vessels["sog"], vessels["length"]))

    def simulate(self, seed: int) -> pd.DataFrame:
        """Draw a table like that of `prepare`, which brings its sources. A row's dive and state are of its step."""
        passages = self._passages(check_integer("seed", seed, 0))
        bouts = self._bouts(seed)
        lives = self._lives(seed, passages, bouts, copies=1)
        sources = [traffic.ship_sources(passages, self._minutes)]
        if self.piling is not None:
            sources.append(traffic.piling_sources(self.piling, bouts, self._minutes))
        rng = _rng(seed, "tags")
        places = lives.place[:: self.fix_minutes].T  # [whales, fixes]
        foraging = lives.forages.T.reshape(-1, self.fix_minutes).mean(1)
        mean_depth = _TRAVEL_DEPTH + (_FORAGING_DEPTH - _TRAVEL_DEPTH) * foraging
        columns = {"dive": rng.gamma(_DEPTH_SHAPE, mean_depth / _DEPTH_SHAPE)}
        if self.error_km:
            error_km = self.error_km * rng.lognormal(0, _ERROR_SPREAD, places.shape)
            unit_errors = rng.standard_t(_ERROR_DEGREES, (*places.shape, 2)) * np.sqrt(1 - 2 / _ERROR_DEGREES)
            places = places + error_km * (unit_errors @ [1, 1j])
            columns[POSITION_ERROR] = error_km.ravel()
        columns[DISTURBED] = lives.in_range[:: self.fix_minutes].T.ravel()
        columns[STATE] = np.where(foraging > 0.5, 1, 2)
        times = clock_times(np.arange(self._fixes) * self.fix_minutes)
        return tagged(places, times, Sources.join(sources), [DISTANCE, CLOSEST, HEADING]).assign(**columns)

    def rerun(
        self,
        seed: int,
        *,
        max_knots: float | None = None,
        shift_km: Sequence[float] = (0.0, 0.0),
        traffic: float = 1.0,
        only: str | None = None,
        copies: int = 32,
    ) -> float:
        """Return the true hours a day of foraging, for a data set's whales and traffic after a change as in `Plan`.

        `only` confines the change to "ships", "piling" or one kind of vessel. Each whale lives `copies` times, with the
        same random numbers whatever the change, so the difference of two reruns is the truth of a plan.
        """
        if only is not None:
            check_choice("only", only, [SHIPS, PILING, *self.fleet])
        kinds = [kind for kind in self.fleet if only in (None, SHIPS, kind)]
        passages = self._with_traffic(self._passages(seed), kinds, traffic, seed)
        is_changed = passages["kind"].isin(kinds)
        passages.loc[is_changed, "sog"] = passages["sog"].clip(upper=max_knots)
        passages.loc[is_changed, "place"] += complex(*shift_km)
        port = self
        if self.piling is not None and only in (None, PILING):
            if traffic not in (0, 1):
                raise InputError("The port's piling can be kept or removed. For other traffic, give only='ships'.")
            moved = replace(self.piling, place=np.add(self.piling.place, shift_km).tolist())
            port = replace(self, piling=moved if traffic else None)
        return 24 * float(port._lives(seed, passages, self._bouts(seed), copies).forages.mean())

    @property
    def _fixes(self) -> int:
        return round(self.days * MINUTES_A_DAY / self.fix_minutes)

    @property
    def _minutes(self) -> int:
        return self._fixes * self.fix_minutes

    def _passages(self, seed: int) -> pd.DataFrame:
        return traffic.draw_passages(self.fleet, self.days, _rng(seed, SHIPS))

    def _bouts(self, seed: int) -> np.ndarray:
        return np.empty((0, 2)) if self.piling is None else self.piling.draw(self.days, _rng(seed, PILING))

    def _with_traffic(self, passages: pd.DataFrame, kinds: list[str], factor: float, seed: int) -> pd.DataFrame:
        """Add new passages of some kinds, or take a random share of theirs away."""
        rng = _rng(seed, "traffic")
        if factor > 1 and kinds:
            more = traffic.draw_passages({kind: self.fleet[kind] for kind in kinds}, self.days, rng, factor - 1)
            return pd.concat([passages, more], ignore_index=True)
        own = passages[passages["kind"].isin(kinds)]
        return passages.drop(own.groupby("kind").sample(frac=1 - factor, random_state=rng).index) if kinds else passages

    def _lives(self, seed: int, passages: pd.DataFrame, bouts: np.ndarray, copies: int) -> Lives:
        radius_km = self.radius(passages["sog"].to_numpy(), passages["length"].to_numpy())
        parts = [traffic.ship_presence(passages, radius_km, self.whales.recovery_minutes or 0.0, self._minutes)]
        if self.piling is not None:
            parts.append(traffic.piling_presence(self.piling, bouts, self._minutes))
        sources = Presence(*(np.hstack(columns) for columns in zip(*parts, strict=True)))
        homes = _HOMES_AROUND + walks.scattered(self.tracks, _HOMES_WITHIN_KM, _rng(seed, "homes"))
        return self.whales.live(np.tile(homes, copies), sources, _rng(seed, "whales"))


def _rng(seed: int, purpose: str) -> np.random.Generator:
    return np.random.default_rng(child_seed(seed, "port", purpose))
