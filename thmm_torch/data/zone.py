"""The zones that a user asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from thmm_torch.combinations import in_use
from thmm_torch.data.smooth_syntax import separate
from thmm_torch.data.threshold import TRANSITIONS, Threshold
from thmm_torch.errors import InputError
from thmm_torch.geometry.scene import CLOSEST
from thmm_torch.options import build, check_flag


@dataclass(frozen=True)
class Zone:
    """A radius round each source, within which the chance of a response grows with the time that an animal spends.

    Args:
        name: The `Source` that the zone is for. By default it takes all the sources.
        radius: A formula for the log radius. It may use the sources' own columns, the table's, and two that are worked
            out from the reports: `speed_knots`, and `approaching`, which is 1 while a source heads towards the animal.
        lingers: Estimate how long the response outlasts the time in the zone.
        affects: What the disturbed regime changes, as in `Threshold`. All the zones of a fit share that regime.
        through_land: Let a source act through the land that `prepare` was given, which otherwise blocks it.
        min_rows: The fewest rows on each side of any range that the test tries.

    Examples:
        >>> zones = [Zone("ships", radius="~ log(sog) + log(length)"), Zone("piling", lingers=True)]
    """

    name: str | None = None
    radius: str = "~ 1"
    lingers: bool = False
    affects: Sequence[str] = (TRANSITIONS,)
    through_land: bool = False
    min_rows: int = 30

    def __post_init__(self) -> None:
        if not isinstance(self.name, str | None):
            raise InputError(f"A zone's name is {self.name!r}; give the name of one Source, or none for all of them.")
        if not isinstance(self.radius, str):
            raise InputError(f"A zone's radius is {self.radius!r}. It is estimated: give a formula, as '~ log(sog)'.")
        if smooths := separate(self.radius)[1]:
            raise InputError(f"A zone's radius cannot hold {smooths[0].label}. For a curve, use poly() or bs().")
        check_flag("A zone's through_land", self.through_land)
        checked = Threshold(CLOSEST, "below", lingers=self.lingers, affects=self.affects, min_rows=self.min_rows)
        object.__setattr__(self, "affects", checked.affects)
        object.__setattr__(self, "min_rows", checked.min_rows)

    @property
    def group(self) -> str:
        """What results call it."""
        return self.name or "all"


@dataclass(frozen=True)
class Zones(Threshold):
    """All the zones of a fit. To the rest of the model they are a threshold in distance, with a group for each."""

    zones: tuple[Zone, ...] = ()

    @classmethod
    def of(cls, zones: Sequence[Zone]) -> "Zones":
        names = [zone.name for zone in zones]
        if None in names and len(names) > 1:
            raise InputError(
                "Zone() takes all the sources, so it cannot stand beside another. Name each zone's Source."
            )
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two zones are for {repeated[0]!r}. Give it one, whose radius can depend on the kind.")
        affects = [name for zone in zones for name in zone.affects]
        return cls(CLOSEST, "below", affects=affects, missing="unknown", zones=tuple(zones))

    @property
    def needs_sources(self) -> bool:
        return True

    def to_plain(self) -> Any:
        return [asdict(zone) for zone in self.zones]

    def extensions(self) -> dict[str, str]:
        return super().extensions() | in_use(zone="a Zone")

    def affecting(self, affects: Sequence[str]) -> "Zones":
        return self.of([replace(zone, affects=affects) for zone in self.zones])

    def whose(self, *groups: str) -> str:
        return f" for {' or '.join(groups)}" if self.zones[0].name else ""


def as_threshold(given: Any) -> Threshold:
    """Take a `Threshold`, a `Zone` or a list of zones, any of which may be a mapping of its fields."""
    if isinstance(given, Zone) or _describes_a_zone(given):
        given = [given]
    if isinstance(given, str) or not isinstance(given, Sequence):
        return build(Threshold, "threshold", given)
    if not given or any(isinstance(part, Threshold) for part in given):
        raise InputError("threshold takes one Threshold, or a list of one Zone or more. They cannot be mixed.")
    return Zones.of([build(Zone, "A zone in threshold", part) for part in given])


def _describes_a_zone(given: Any) -> bool:
    own_keys = {field.name for field in fields(Zone)} - {field.name for field in fields(Threshold)}
    return isinstance(given, Mapping) and "column" not in given and bool(own_keys & set(given))
