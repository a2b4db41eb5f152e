"""The layouts in which makers of tags and providers of AIS export their tables. docs/files.md lists them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from thmm_torch.reading.names import letters


@dataclass(frozen=True)
class Maker:
    """What a layout needs beyond the usual names. Only the letters and digits of a header count."""

    name: str = ""
    marks: tuple[tuple[str, ...], ...] = ()  # a file is the maker's if it has all the headers of one of these
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by role, tried before the usual names
    # A row is dropped, for the reason given, if its whole cell matches a pattern or a flag: (reason, header, which).
    unusable: tuple[tuple[str, str, str | bool], ...] = ()
    overruled_by: str | None = None  # a header that, where it is present, is the only one of those to count
    serial_days: bool = False  # a time that is a number counts a spreadsheet's days
    dayfirst: bool | None = None
    sensor_rows: bool = False  # rows with no position are other readings, not failed fixes
    undeployed_rows: bool = False  # a row with no animal is from a tag that was not on one


_NO_FIX = r"no ?fix|no sats?|invalid.*|failed"
_TELONICS_UNUSABLE = (("before deployment", "Predeployment Data", "yes"), ("marked with an error", "Error", ".+"))

MAKERS = (
    Maker(
        "Movebank",
        marks=(("location-long",), ("individual-local-identifier",), ("tag-local-identifier",)),
        columns={"time": ("timestamp",)},
        unusable=(
            ("visible is false", "visible", False),
            ("marked as an outlier", "manually-marked-outlier", True),
            ("marked as an outlier", "algorithm-marked-outlier", True),
            ("marked as an outlier", "import-marked-outlier", True),
        ),
        overruled_by="visible",  # it sums up the flags and the owner's overrides of them
        sensor_rows=True,
        undeployed_rows=True,
    ),
    Maker(
        "Wildlife Computers FastGPS",
        marks=(("Name", "Day", "Time", "Range"), ("Name", "Day", "Time", "InitLat")),
        columns={"track": ("Name",)},  # each `Id` is a satellite's
    ),
    Maker(
        "Wildlife Computers",
        marks=(("DeployID", "Ptt"), ("DeployID", "Platform ID No."), ("PTT", "PassDate")),
        columns={
            "track": ("DeployID", "Ptt", "Platform ID No."),
            "time": ("Loc. date", "PassDate"),
            "location_class": ("Quality", "Class"),
        },
    ),
    Maker(
        "Argos",
        marks=(("platformId", "locationDate"), ("Platform ID No.", "Loc. date")),
        columns={"track": ("platformId", "Platform ID No."), "time": ("locationDate", "Loc. date")},
    ),
    Maker(
        "Vectronic",
        marks=(("CollarID", "UTC_Date"), ("Collar ID", "Acq. Time [UTC]"), ("idCollar", "acquisitionTime")),
        columns={"track": ("AnimalID", "CollarID", "idCollar")},
        unusable=(("marked as no fix", "FixType", _NO_FIX),),
    ),
    Maker(
        "Lotek",
        marks=(("Device ID", "Date & Time [GMT]"), ("Device Name", "Date & Time [GMT]"), ("GMT Time", "DOP")),
        unusable=(("marked as no fix", "Fix Status", _NO_FIX),),
        serial_days=True,
    ),
    Maker(
        "Telonics",
        marks=(("Acquisition Time", "GPS Latitude"), ("GPS Fix Time", "GPS Latitude")),
        columns={"track": ("CTN",), "time": ("GPS Fix Time",), "reading_time": ("Acquisition Time",)},
        unusable=_TELONICS_UNUSABLE,
        sensor_rows=True,
    ),
    Maker(
        "Telonics",
        marks=(("Acquisition Time", "Argos Latitude"),),  # a collar with no GPS
        columns={"lon": ("Argos Longitude",), "lat": ("Argos Latitude",), "track": ("CTN",)},
        unusable=_TELONICS_UNUSABLE,
        sensor_rows=True,
    ),
    Maker(
        "Ornitela",
        marks=(("device_id", "UTC_datetime"),),
        columns={"time": ("UTC_datetime",)},
        sensor_rows=True,
    ),
    Maker(
        "Danish Maritime Authority",
        marks=(("Type of mobile",),),
        unusable=(
            ("base station", "Type of mobile", "base station"),
            ("navigation aid", "Type of mobile", "aton"),
            ("aircraft", "Type of mobile", "sar airborne"),
            ("rescue beacon", "Type of mobile", "search and rescue transponder|man overboard device|emergency pirb"),
        ),
        dayfirst=True,
    ),
    Maker(
        "Spire",
        marks=(("MMSI", "Message_ID"),),
        unusable=(  # by the message types of the AIS standard
            ("base station", "Message_ID", "4"),
            ("aircraft", "Message_ID", "9"),
            ("navigation aid", "Message_ID", "21"),
        ),
    ),
)

# Telonics' reports begin with a page of settings, which says where the table is and whose it is.
TITLE_OF_REPORT, HEADER_ROW_SETTING, LABEL_SETTING = "Telonics Data Report", "Headers Row", "CTN"


def maker_of(headers: Iterable[str]) -> Maker:
    """The layout of a file with these headers; one with no name and no rules if it is none of them."""
    present = set(map(letters, headers))
    return next((m for m in MAKERS if any(present.issuperset(map(letters, mark)) for mark in m.marks)), Maker())
