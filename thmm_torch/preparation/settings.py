"""The options of `prepare`, checked before any file is read."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import HOUR, SECOND
from thmm_torch.options import check_choice, check_flag, check_integer, check_keys, check_number
from thmm_torch.reading.options import ReadOptions

_LONGEST = 20 * 365 * 24 * HOUR  # keeps sums of times and durations inside int64
_TERM = re.compile(r"(\d+\.?\d*|\.\d+)\s*([A-Za-z]+)")
SECONDS_IN: dict[str, float] = {
    "ns": 1e-9,
    "us": 1e-6,
    **dict.fromkeys(["ms", "millisecond"], 0.001),
    **dict.fromkeys(["s", "sec", "second"], 1),
    **dict.fromkeys(["m", "t", "min", "minute"], 60),
    **dict.fromkeys(["h", "hr", "hour"], 3600),
    **dict.fromkeys(["d", "day"], 86400),
    **dict.fromkeys(["w", "week"], 7 * 86400),
}
_CHOICES = {"method": ("linear", "crw"), "align": ("first", "clock"), "unknown_exposure": ("drop", "keep")}
_MAY_BE_AUTO = {"source_max_gap": "1h", "source_max_silence": "24h"}  # with the defaults in older saved configs
_SOURCE_ROLES = ("id", "time", "start", "end", "duration", "lon", "lat", "x", "y")
# How the names of the options that describe each optional input begin.
_OPTIONS_OF_INPUTS = {
    "sources": ("source_", "coverage", "max_distance_km", "unknown_exposure"),
    "sensor": ("sensor_",),
    "land": ("land_",),
    "deployments": ("deployments_",),
}


@dataclass(frozen=True)
class Settings:
    """Every option and its default; docs/prepare.md explains them. After `of`, durations are nanoseconds."""

    # The fixes. A column left at "auto" is found by its usual names; None says that there is none.
    read: Any = None
    track: str | None = "auto"
    time: Any = "auto"  # one column, or [date, time of day]
    lon: str | None = "auto"
    lat: str | None = "auto"
    x: str | None = "auto"
    y: str | None = "auto"
    crs: Any = None
    units: str | None = None
    keep: Any = ()
    drop_where: Any = ()
    # Tracks
    deployments: Any = None
    deployments_read: Any = None
    interval: Any = None
    skip_first: Any = None
    max_speed_kmh: float | None = None
    max_gap: Any = None
    min_rows: int = 3
    align: str = "first"
    method: str = "linear"
    location_class: str | None = "auto"
    location_error_m: Any = None
    error_ellipse: Any = "auto"
    # A faster sensor
    sensor: Any = None
    summaries: Any = None
    sensor_columns: Any = None
    sensor_read: Any = None
    # Exposure
    sources: Any = None
    source_columns: Any = None
    source_keep: Any = None
    source_read: Any = None
    source_crs: Any = None
    source_drop_where: Any = ()
    source_static: Any = None
    source_events: bool = False
    source_max_gap: Any = "auto"
    source_window: Any = "30s"
    source_max_speed_kmh: float | None = None
    source_max_silence: Any = "auto"
    coverage: Any = None
    coverage_box: Any = None
    max_distance_km: float | None = None
    unknown_exposure: str = "drop"
    land: Any = None
    land_crs: Any = None
    land_layer: str | None = None
    quiet: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        defaults = {field.name: field.default for field in fields(cls)}
        check_keys("prepare", options, defaults)
        given: dict[str, Any] = {**defaults, **options}
        for name, choices in _CHOICES.items():
            check_choice(name, given[name], choices)
        if given["units"] is not None:
            check_choice("units", given["units"], ("m", "km"))
        for name in ("quiet", "source_events"):
            check_flag(name, given[name])
        given["min_rows"] = check_integer("min_rows", given["min_rows"], 1)
        stated = [name for name, value in given.items() if not (name in _MAY_BE_AUTO and str(value) == "auto")]
        for name in ("interval", "max_gap", "source_max_silence"):
            if name in stated and given[name] is not None:
                given[name] = duration(name, given[name], shortest=SECOND // 1000)
        for name in ("skip_first", "source_max_gap", "source_window"):
            if name in stated:
                given[name] = duration(name, given[name] or "0s", shortest=0)
        for name in ("max_speed_kmh", "source_max_speed_kmh", "max_distance_km"):
            given[name] = None if given[name] is None else check_number(name, given[name], 0)
        for name in ("read", "deployments_read", "sensor_read", "source_read"):
            given[name] = ReadOptions.of(given[name], name)
        for name in ("summaries", "sensor_columns", "source_columns"):
            if not isinstance(given[name], Mapping | None):
                raise InputError(f"{name} must be a mapping from names to text, not {given[name]!r}.")
            given[name] = dict(given[name] or {})
        for name in ("keep", "source_keep", "drop_where", "source_drop_where"):
            given[name] = [str(item) for item in as_list(given[name])]
        for name in ("sources", "sensor"):
            given[name] = as_list(given[name])
        check_keys("sensor_columns", given["sensor_columns"], ("track", "time"))
        check_keys("source_columns", given["source_columns"], _SOURCE_ROLES)
        _refuse_unused(options, defaults)
        settings = cls(**given)
        settings._check_together()
        return settings

    def _check_together(self) -> None:
        if self.crs is not None and self.units:
            raise InputError("Give crs or units, not both: a coordinate system has its own unit.")
        if self.interval is None and (self.method == "crw" or self.align == "clock"):
            raise InputError("method=crw and align=clock need a grid of times. Set interval, such as interval=30min.")
        if self.location_error_m is not None and self.method != "crw":
            raise InputError("location_error_m is used only by the correlated random walk. Set method=crw.")
        if self.error_ellipse not in ("auto", None):
            if len(as_list(self.error_ellipse)) != 3:
                raise InputError(
                    "error_ellipse must name three columns, as [semi-major axis, semi-minor axis, orientation], "
                    f"not {self.error_ellipse!r}."
                )
            if self.method != "crw":
                raise InputError("error_ellipse is used only by the correlated random walk. Set method=crw.")
        if self.sensor and not self.summaries:
            raise InputError("Say what to take from the sensor, such as summaries={'max_dep': 'max(depth)'}.")


def exposure_options() -> list[str]:
    """List the options that give and describe the sources and the land."""
    beginnings = ("sources", "land", *_OPTIONS_OF_INPUTS["sources"])
    return [
        field.name
        for field in fields(Settings)
        if field.name.startswith(beginnings) and field.name != "unknown_exposure"
    ]


def _refuse_unused(options: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    for needed, beginnings in _OPTIONS_OF_INPUTS.items():
        if as_list(options.get(needed)):
            continue
        for name, value in options.items():
            if name.startswith(beginnings) and _is_set(value, defaults[name]) and str(value) != _MAY_BE_AUTO.get(name):
                raise InputError(f"{name} would have no effect. Set {needed}, or leave {name} out.")


def _is_set(value: Any, default: Any) -> bool:
    """Whether the user set an option. The command line spells out an unset mapping, with null or auto for each key."""
    if isinstance(value, Mapping):
        return any(part not in (None, "auto") for part in value.values())
    return bool(as_list(value)) and (default is None or value != default)


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def duration(name: str, value: Any, shortest: int) -> int:
    """Read a duration such as 30min, in nanoseconds.

    A bare number is refused, since its unit would be a guess, and so is 1M, a month to pandas.
    """
    if isinstance(value, datetime.timedelta):
        seconds = value.total_seconds()
    else:
        terms = _TERM.findall(str(value))
        units = ["" if unit in ("M", "MS") else unit.lower() for _, unit in terms]
        sizes = [SECONDS_IN.get(unit) or SECONDS_IN.get(unit.removesuffix("s"), 0) for unit in units]
        if not terms or not all(sizes) or _TERM.sub("", str(value)).strip():
            raise InputError(f"{name} must be a duration with a unit, such as 75s, 30min, 2h or 1d, not {value!r}.")
        seconds = sum(float(amount) * size for (amount, _), size in zip(terms, sizes, strict=True))
    if not shortest <= seconds * SECOND <= _LONGEST:
        raise InputError(f"{name} must be between {shortest / 1e6:g} ms and 20 years, not {value!r}.")
    return round(seconds * SECOND)
