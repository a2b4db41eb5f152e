"""What an export says about the error of each fix: its location class, and its error ellipse."""

import re

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.preparation.columns import Columns
from thmm_torch.reading.names import letters
from thmm_torch.reading.table import Table

# Costa et al. (2010, PLoS ONE 5: e8677): 68% of seals' Argos fixes lay within this many km of their GPS fix.
_ARGOS_68_KM = {"3": 0.49, "2": 1.01, "1": 1.20, "0": 4.18, "A": 6.19, "B": 10.28}
_RADIUS_68 = float(np.sqrt(-2 * np.log(1 - 0.68)))  # of a circular Gaussian, in standard deviations
_GPS_KM = 0.03  # between a collar's and a Fastloc snapshot's; a prior is wide enough for both
_AS_NUMBERS = {"-1": "A", "-2": "B", "-3": "Z", "-9": "Z"}  # as the Sea Mammal Research Unit's tags write them
_GPS = re.compile(r"g|.*gps.*|fastloc.*", re.IGNORECASE)
GPS = "GPS"
NO_CLASS = "none"
ELLIPSE = ("semi_major", "semi_minor", "orientation")


def argos_class(label: str) -> str:
    """The usual spelling of a class: `b`, `LC B` and `-2` are all B."""
    return _AS_NUMBERS.get(label) or re.sub(r"^LC?[ _-]?(?=[0-3ABZ]$)", "", label.upper())


def usual_error_km(label: str) -> float:
    """The standard deviation along one axis that is expected of a class; NaN for a class that is not known."""
    return _GPS_KM if _GPS.fullmatch(label) else _ARGOS_68_KM.get(argos_class(label), np.nan) / _RADIUS_68


def is_argos(label: str) -> bool:
    return argos_class(label) in _ARGOS_68_KM


def find_classes(table: Table, columns: Columns) -> None:
    """Find the column of location classes.

    One called just `quality` or `class` counts only if it has Argos' letters: 1 to 3 could be anything.
    """
    if columns.find(table, "location_class") is None and not columns.declined("location_class"):
        for header in filter(None, map(table.find, ("quality", "class", "lq"))):
            labels = {argos_class(label) for label in table.text(header) if label and not _GPS.fullmatch(label)}
            if labels <= {*_ARGOS_68_KM, "Z"} and labels & set("ABZ") and labels & set("0123"):
                columns.found["location_class"] = header
                break
    if "location_class" in columns.found:
        columns.find(table, "fix_type")


def read_classes(table: Table, columns: Columns) -> pd.Series:
    labels = pd.Series(table.text(columns.found["location_class"]), dtype=object).fillna(NO_CLASS)
    if "fix_type" in columns.found:  # a GPS fix among Argos ones has no class, or its number of satellites
        kinds = pd.Series(table.text(columns.found["fix_type"]), dtype=object)
        known = {*_ARGOS_68_KM, "Z"}
        classed = [label for label in labels.unique() if argos_class(label) in known or _GPS.fullmatch(label)]
        gps_kinds = [kind for kind in kinds.dropna().unique() if _GPS.fullmatch(kind)]
        labels[kinds.isin(gps_kinds) & ~labels.isin(classed)] = GPS
    return labels


def find_ellipses(table: Table, columns: Columns) -> None:
    found = [columns.find(table, role) for role in ELLIPSE]
    if found[0] and not all(found):
        raise InputError(
            f"{table.name} has {found[0]!r}, but not all three parts of an error ellipse. Name them with "
            "error_ellipse=[semi-major axis, semi-minor axis, orientation], or set error_ellipse to None (null)."
        )
    if not found[0]:
        columns.found = {role: header for role, header in columns.found.items() if role not in ELLIPSE}


def read_ellipses(table: Table, columns: Columns) -> np.ndarray:
    """Read each fix's error ellipse, as [fixes, 3], with NaN where it has none.

    The columns are the standard deviations in km along the two axes, and the first's bearing in radians. Argos'
    semi-axes are sqrt(2) standard deviations long. It writes 0 where it has no ellipse.
    """
    headers = [columns.found[role] for role in ELLIPSE]
    ellipses = np.column_stack([table.numbers(header) for header in headers])
    for axis, header in enumerate(headers[:2]):
        if (negative := ellipses[:, axis] < 0).any():
            raise table.error(header, negative, "is no length", "If it stands for no ellipse, list it in read.missing.")
        ellipses[:, axis] /= np.sqrt(2) * (1 if letters(header).endswith("km") else 1000)
    ellipses[:, 2] = np.radians(ellipses[:, 2])
    ellipses[np.isnan(ellipses).any(axis=1) | (ellipses[:, :2] == 0).any(axis=1)] = np.nan
    return ellipses
