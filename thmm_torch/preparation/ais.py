"""What the AIS standard says of a message: whether a vessel sent it, and whether it should hold a position."""

import re

import numpy as np
import pandas as pd

from thmm_torch.geometry.attributes import Labels, holds_numbers
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.reading.cells import ungrouped
from thmm_torch.reading.names import letters
from thmm_torch.reading.table import Table

MAX_SPEED_KMH = 150.0  # beyond any ship: a jump, or two ships that share a number
# The first and last MMSI of each range. A coast station is 00MIDxxxx and a buoy 99MIDxxxx, with a MID of 201 to 775.
_NUMBERS = {
    "base station": [(2_010_000, 7_759_999)],
    "navigation aid": [(992_010_000, 997_759_999)],
    "aircraft": [(111_000_000, 111_111_110), (111_111_112, 111_999_999)],  # a badly set up ship sends nine ones
    "rescue beacon": [(970_000_000, 970_999_999), (972_000_000, 972_999_999), (974_000_000, 974_999_999)],
}
_MESSAGE_TYPES = {"base station": 4, "aircraft": 9, "navigation aid": 21}
_VESSEL_POSITIONS = (1, 2, 3, 18, 19, 27)
# The headers of each field, and its values for "not available" (ITU-R M.1371), also in tenths as they are sent.
_NOT_AVAILABLE = {
    r"sog|speed|knots": (102.3, 1023),
    r"cog|course": (360, 3600),
    r"heading|^hdg": (511,),
    r"^rot$|rateofturn": (-128,),
    r"length|^loa|width|beam|breadth|draught|draft|^imo": (0,),
}
_TELLING_CODES = (102.3, 511)  # which no real speed or heading comes near, so they show under any header


def not_vessels(table: Table, mmsi: str, message_type: str | None, unplaced: np.ndarray) -> dict[str, np.ndarray]:
    """Mark, by reason, the rows that were never a vessel's position. `unplaced` marks those with no coordinates."""
    numbers = _whole_numbers(table, mmsi)
    reasons = {
        kind: np.any([(numbers >= first) & (numbers <= last) for first, last in ranges], axis=0)
        for kind, ranges in _NUMBERS.items()
    }
    if message_type:
        types = _whole_numbers(table, message_type)
        for kind, number in _MESSAGE_TYPES.items():
            reasons[kind] |= types == number
        reasons["a type of message with no position"] = unplaced & ~np.isnan(types) & ~np.isin(types, _VESSEL_POSITIONS)
    return reasons


def holds_message_types(table: Table, column: str) -> bool:
    """Whether a column holds AIS message types. One that counts the rows passes 27, the last type, or never repeats."""
    types = pd.Series(_whole_numbers(table, column)).dropna()
    return not (types > 27).any() and not (len(types) > 3 and types.is_unique and types.is_monotonic_increasing)


def position_not_available(lonlat: np.ndarray) -> np.ndarray:
    """Mark the reports with no fix. A transponder then sends longitude 181 and latitude 91, or if faulty 0 and 0."""
    lon, lat = lonlat.T
    return (np.abs(lat) > 90) | (lon == 181) | (lon < -180) | (lon > 360) | ((lon == 0) & (lat == 0))


def without_codes(labels: Labels, is_ais: bool, ledger: Ledger) -> Labels:
    """Make AIS's codes for "not available" missing. They are known by their header, or by standing out."""
    numbers = {name: column for name, column in labels.items() if holds_numbers(column) and len(column.categories)}
    codes = {name: _codes_in(name, column, labels["source"], is_ais) for name, column in numbers.items()}
    # With no speed or heading there is seldom a course, which finds its code under a header of any language.
    told = [column.isin(codes[name]) for name, column in numbers.items() if set(codes[name]) & set(_TELLING_CODES)]
    for name, column in numbers.items():
        if told and not codes[name] and column.categories.max() == 360:
            rows = np.asarray(column == 360)
            codes[name] = [360] if 2 * np.any(told, axis=0)[rows].sum() > rows.sum() > 0 else []
    labels = dict(labels)
    for name, found in codes.items():
        if found:
            ledger.count("sources", f"with {name} not available, so missing", numbers[name].isin(found))
            labels[name] = numbers[name].remove_categories(found)
    return labels


def _codes_in(name: str, column: pd.Categorical, source: pd.Categorical, is_ais: bool) -> list[float]:
    """List the values of a column that stand for "not available"."""
    levels = column.categories
    for pattern, codes in _NOT_AVAILABLE.items():
        if re.search(pattern, letters(name)):
            extremes = [code for code in codes if code in (levels.min(), levels.max())]
            return [code for code in extremes if is_ais or code in _TELLING_CODES]
    code = levels.max()
    if code not in _TELLING_CODES or (levels > 0.71 * code).sum() > 1:  # a heading reaches 360, or 0.705 of 511
        return []
    # A length of 102.3 m is all that its vessel ever sends.
    rows = np.asarray(column == code)
    return [code] if np.isin(source.codes[~rows & (column.codes >= 0)], np.unique(source.codes[rows])).any() else []


def _whole_numbers(table: Table, column: str) -> np.ndarray:
    codes, labels = table.coded_text(column)
    texts = (ungrouped(label or "") for label in labels)
    return np.array([float(text) if text.isdecimal() else np.nan for text in texts])[codes]
