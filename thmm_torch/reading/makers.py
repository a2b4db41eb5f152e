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
    failed: tuple[tuple[str, str, str], ...] = ()  # the same for the position alone: the row's readings still count
    doubtful: tuple[str, ...] = ()  # rules in the form of `drop_where`, for fixes that a user may want to drop
    in_utc: tuple[str, ...] = ()  # the headers of times that are in UTC, though they do not say so
    overruled_by: str | None = None  # a header that, where it is present, is the only one of those to count
    serial_days: bool = False  # a time that is a number counts a spreadsheet's days
    dayfirst: bool | None = None
    sensor_rows: bool = False  # rows with no position are other readings, not failed fixes
    undeployed_rows: bool = False  # a row with no animal is from a tag that was not on one
    numbered_tracks: bool = False  # a label that is a small number means something only within its file


_NO_FIX = r"no ?fix|no sats?|invalid.*|failed"
_TELONICS_UNUSABLE = (("before deployment", "Predeployment Data", "yes"), ("marked with an error", "Error", ".+"))

MAKERS = (
    Maker(
        "Movebank",
        marks=(("location-long",), ("individual-local-identifier",), ("tag-local-identifier",), ("location-l",)),
        columns={"time": ("timestamp",)},
        in_utc=("timestamp",),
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
        doubtful=("Residual > 35", "Satellites < 5"),
        in_utc=("Day",),
    ),
    Maker(
        "Wildlife Computers",
        marks=(("DeployID", "Ptt"), ("DeployID", "Platform ID No."), ("PTT", "PassDate")),
        columns={
            "track": ("DeployID", "Ptt", "Platform ID No."),
            "time": ("Loc. date", "PassDate"),
            "location_class": ("Quality", "Class"),
        },
        in_utc=("Date", "Day", "Loc. date", "PassDate"),
    ),
    Maker(
        "Argos",
        marks=(("platformId", "locationDate"), ("Platform ID No.", "Loc. date")),
        columns={"track": ("platformId", "Platform ID No."), "time": ("locationDate", "Loc. date")},
        in_utc=("locationDate", "Loc. date"),
    ),
    Maker(
        "Sea Mammal Research Unit",
        marks=(("REF", "D_DATE"), ("REF", "PTT")),
        columns={"track": ("REF",), "time": ("D_DATE",), "location_class": ("LQ",)},  # a PTT may serve several tags
        doubtful=("V_MASK != 0", "RESIDUAL > 35", "NSATS_DETECTED < 5"),
        in_utc=("D_DATE",),
    ),
    Maker(
        "Vectronic",
        marks=(("CollarID", "UTC_Date"), ("Collar ID", "Acq. Time [UTC]"), ("idCollar", "acquisitionTime")),
        columns={"track": ("AnimalID", "CollarID", "idCollar")},
        failed=(("marked as no fix", "FixType", _NO_FIX),),
        in_utc=("acquisitionTime",),
    ),
    Maker(
        "Lotek",
        marks=(("Device ID", "Date & Time [GMT]"), ("Device Name", "Date & Time [GMT]"), ("GMT Time", "DOP")),
        failed=(("marked as no fix", "Fix Status", _NO_FIX),),
        serial_days=True,
    ),
    Maker(
        "Telonics",
        marks=(("Acquisition Time", "GPS Latitude"), ("GPS Fix Time", "GPS Latitude")),
        columns={"track": ("CTN",), "time": ("GPS Fix Time",), "reading_time": ("Acquisition Time",)},
        failed=(("marked as unresolved or failed", "GPS Fix Attempt", "unresolved.*|failed"),),
        doubtful=("GPS Fix Attempt = Resolved QFP (Uncertain)",),
        in_utc=("GPS Fix Time", "Acquisition Time"),
        unusable=_TELONICS_UNUSABLE,
        sensor_rows=True,
    ),
    Maker(
        "Telonics",
        marks=(("Acquisition Time", "Argos Latitude"),),  # a collar with no GPS
        columns={"lon": ("Argos Longitude",), "lat": ("Argos Latitude",), "track": ("CTN",)},
        in_utc=("Acquisition Time",),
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
    Maker("Spire", marks=(("MMSI", "Message_ID"), ("mmsi", "msg_type")), in_utc=("Time", "timestamp")),
    Maker(
        "MarineCadastre",
        marks=(("MMSI", "BaseDateTime"), ("MMSI", "BaseDateTi")),
        columns={"time": ("BaseDateTime", "BaseDateTi")},
        in_utc=("BaseDateTime", "BaseDateTi"),
    ),
    Maker("GPX", marks=(("track", "trkseg"),), columns={"id": ("track",)}, in_utc=("time",), numbered_tracks=True),
)

# Telonics' reports begin with a page of settings, which says where the table is and whose it is.
TITLE_OF_REPORT = "Telonics Data Report"
HEADER_ROW_SETTING = "Headers Row"
LABEL_SETTING = "CTN"


def maker_of(headers: Iterable[str]) -> Maker:
    """The layout of a file with these headers; one with no name and no rules if it is none of them."""
    present = set(map(letters, headers))
    for maker in MAKERS:
        if any(present.issuperset(map(letters, mark)) for mark in maker.marks):
            return maker
    return Maker()
