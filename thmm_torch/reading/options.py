"""What a user can say about a file when the file does not say it."""

import codecs
import re
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from thmm_torch.errors import InputError
from thmm_torch.options import check_keys

_FIXED_OFFSET = re.compile(r"UTC[+-](0\d|1[0-4]):[0-5]\d")


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. An option left at None is worked out from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None  # a sheet's name or number from 1, or a file's name in a zip archive
    header_row: int | None = None  # counted from 1; 0 if there is none
    missing: tuple[str, ...] = ()  # more spellings of a missing value, such as -9999
    dayfirst: bool | None = None
    timezone: str | None = None  # of times that carry no offset; UTC if None
    time_format: str | None = None  # a strptime pattern, "excel", "unix" or "unix_ms"
    prefix: str = "read"  # what messages call this set of options
    layer: str | None = None  # of a GIS file
    column_names: tuple[str, ...] = ()  # for a file with no header, or in place of the one in `header_row`

    def __post_init__(self) -> None:
        given: Any = () if self.missing is None else self.missing
        spellings = [given] if isinstance(given, str | int | float) else given
        object.__setattr__(self, "missing", tuple(text for value in spellings for text in _spelled(value)))
        names = self.column_names or ()
        self._check("column_names", isinstance(names, list | tuple), "a list such as [id, time, lon, lat]")
        object.__setattr__(self, "column_names", tuple(map(str, names)))
        for name in ("header_row", "sheet"):  # R's numbers are doubles
            if isinstance(value := getattr(self, name), float) and value.is_integer():
                object.__setattr__(self, name, int(value))
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        self._check("delimiter", isinstance(self.delimiter, str) and len(self.delimiter) == 1, "one character or 'tab'")
        self._check("decimal", self.decimal in (".", ","), "'.' or ','")
        self._check("dayfirst", isinstance(self.dayfirst, bool), "true or false")
        self._check("header_row", isinstance(self.header_row, int) and self.header_row >= 0, "a row number, or 0")
        self._check("encoding", _finds(codecs.lookup, self.encoding), "an encoding such as utf-8 or cp1250")
        is_zone = bool(_FIXED_OFFSET.fullmatch(str(self.timezone))) or _finds(zoneinfo.ZoneInfo, self.timezone)
        self._check("timezone", is_zone, "a zone such as UTC, America/Iqaluit or UTC-05:00")
        self._check(
            "time_format",
            self.time_format in ("excel", "unix", "unix_ms") or "%" in str(self.time_format),
            "excel, unix, unix_ms or a pattern such as %d/%m/%Y %H:%M",
        )

    def _check(self, option: str, valid: bool, expected: str) -> None:
        value = getattr(self, option)
        if value is not None and not valid:
            raise InputError(f"{self.prefix}.{option} must be {expected}, not {value!r}.")

    @classmethod
    def of(cls, options: "ReadOptions | Mapping[str, Any] | None", prefix: str = "read") -> "ReadOptions":
        if isinstance(options, ReadOptions):
            return options
        if options is not None and not isinstance(options, Mapping):
            raise InputError(f"{prefix} must be a mapping such as {{'dayfirst': True}}, not {options!r}.")
        check_keys(prefix, options or {}, cls.names())
        return cls(**(options or {}), prefix=prefix)

    @classmethod
    def names(cls) -> list[str]:
        """The names of the options that a user may set."""
        return [field.name for field in fields(cls) if field.name != "prefix"]


def _spelled(value: object) -> list[str]:
    return [str(value), str(int(value))] if isinstance(value, float) and value.is_integer() else [str(value)]


def _finds(lookup: Any, name: str | None) -> bool:
    if not isinstance(name, str):
        return False
    try:
        lookup(name)
    except (LookupError, ValueError, OSError):
        return False
    return True
