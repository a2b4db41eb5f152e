"""Each row's distance to the nearest source, whether that is known, and what land has to do with it."""

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.preparation.fixes import Positions
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.nearest import Nearest, Outline, nearest_moving, nearest_on_outline
from thmm_torch.preparation.settings import Settings, as_list
from thmm_torch.preparation.shapes import Shapes, is_shapes
from thmm_torch.preparation.sources import SourceTables, is_moving_geodataframe
from thmm_torch.preparation.space import Earth, Space
from thmm_torch.preparation.tracks import counting
from thmm_torch.reading.table import read_table

# A geodesic is drawn as straight pieces in degrees; one of 5 km strays by under 2 m at 72 degrees of latitude.
_PIECE_KM, _MOST_PIECES = 5.0, 128
_PATHS_AT_ONCE = 2000


def exposure_columns(rows: Positions, settings: Settings, ledger: Ledger) -> tuple[pd.DataFrame, np.ndarray]:
    """With the place [rows, 2] of each row's nearest source, which is NaN if none is in range."""
    columns, places = pd.DataFrame(index=range(len(rows))), np.full((len(rows), 2), np.nan)
    placed = np.flatnonzero(~np.isnan(rows.points).any(axis=1))
    land = None if settings.land is None else _read_land(rows.space, settings)
    if settings.sources:
        nearest, known = _nearest_source(rows, placed, settings, ledger)
        in_range = known & np.isfinite(nearest.distance) & (nearest.distance <= (settings.max_distance_km or np.inf))
        ledger.count("rows", "with no source in range", known & ~in_range)
        columns["distance_km"] = np.where(in_range, nearest.distance, np.nan)
        places[in_range] = nearest.points[in_range]
        if land:
            columns["noland"] = np.nan
            blocked = land_between(land, rows.points[in_range], nearest.points[in_range])
            columns.loc[in_range, "noland"] = 1.0 - blocked
        columns["source"] = pd.Series(nearest.names).where(in_range)
        columns["exposure_known"] = known
        if in_range.any():
            least, median = np.quantile(nearest.distance[in_range], [0, 0.5])
            ledger.note(f"The nearest source is {median:.4g} km away at the median, and {least:.4g} km at the least.")
    if land and len(placed):
        shore = nearest_on_outline(rows.space, rows.points[placed], land.outline)
        columns["dtoshore"] = pd.Series(shore.distance, index=placed)
        ledger.count("rows", "on land", land.touches(rows.points[placed]))
    return columns, places


def land_between(land: Shapes, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Whether the shortest path from each start to its end meets land."""
    blocked = np.zeros(len(start), dtype=bool)
    for first in range(0, len(start), _PATHS_AT_ONCE):
        part = slice(first, first + _PATHS_AT_ONCE)
        pieces = np.ones(len(start[part]), dtype=np.int64)
        if on_earth := isinstance(land.space, Earth):
            lengths = land.space.measure(start[part], end[part])[0]
            pieces = np.clip(np.ceil(lengths / _PIECE_KM), 1, _MOST_PIECES).astype(np.int64)
        path = np.repeat(np.arange(len(pieces)), pieces + 1)
        origin = start[part][path]
        points = land.space.between(origin, end[part][path], counting(pieces + 1) / pieces[path])
        if on_earth:  # a geodesic spans at most 180 degrees of longitude, so this carries it over the date line
            points[:, 0] += 360 * np.round((origin[:, 0] - points[:, 0]) / 360)
        blocked[part] = land.touches(points, path)
    return blocked


def _read_land(space: Space, settings: Settings) -> Shapes:
    land = Shapes(settings.land, space, settings.land_crs, settings.crs, "land")
    if len(land.others) or not len(land.polygons):
        raise InputError(f"{land.name} holds lines or points, which do not show which side is land. Use polygons only.")
    if not len(land.outline.points):
        raise InputError(f"{land.name} covers the whole Earth, so it has no shore. Use polygons of the land only.")
    return land


def _nearest_source(
    rows: Positions, placed: np.ndarray, settings: Settings, ledger: Ledger
) -> tuple[Nearest, np.ndarray]:
    """The nearest of all sources, and a mask of the rows for which the sources tell."""
    known = np.isin(np.arange(len(rows)), placed) & _inside_box(rows, settings.coverage_box)
    if settings.coverage is not None:
        known &= _within_periods(rows, settings)
    nearest, points = Nearest.none(len(rows)), rows.points[placed]
    tables = SourceTables(rows, settings, ledger)
    for source in settings.sources:
        if not is_shapes(source) or is_moving_geodataframe(source, settings):
            tables.add(source)
        elif len(placed):
            shapes = Shapes(source, rows.space, settings.source_crs, settings.crs, "source")
            ledger.count("sources", "shapes that stand still", len(shapes.others) + len(shapes.polygons))
            found = nearest_on_outline(rows.space, points, shapes.outline)
            inside = shapes.touches(points)
            found.distance[inside], found.points[inside], found.names[:] = 0, points[inside], shapes.name
            nearest.improve(placed, found)
    if tables.places:
        places, names = map(np.concatenate, zip(*tables.places, strict=True))
        if not len(places):
            raise InputError(f"None of the sources that stand still has coordinates.\n{ledger}")
        outline = Outline(places, np.zeros(len(places), dtype=bool), names)
        nearest.improve(placed, nearest_on_outline(rows.space, points, outline))
    if reports := tables.reports():
        if not len(reports.heard):
            raise InputError(f"None of the moving sources has a time.\n{ledger}")
        nearest.improve(placed, nearest_moving(rows.space, points, rows.time[placed], reports, settings, ledger))
        if settings.coverage is None:
            known &= _while_heard(rows.time, reports.heard, settings, ledger)
    return nearest, known


def _while_heard(times: np.ndarray, heard: np.ndarray, settings: Settings, ledger: Ledger) -> np.ndarray:
    """From the first message to the last, without the silences that look like a missing file or a dead receiver."""
    pauses = np.diff(heard)
    silent = np.flatnonzero((pauses >= (settings.source_max_silence or np.inf)) & (pauses > settings.source_max_gap))
    begins, ends = heard[np.append(0, silent + 1)], heard[np.append(silent, -1)]
    period = np.searchsorted(begins - settings.source_window, times, side="right") - 1
    known = (period >= 0) & (times <= ends[period] + settings.source_window)
    if not known.all():
        breaks = f", with {len(silent)} silence(s) of source_max_silence or more" if len(silent) else ""
        ledger.note(
            f"The sources report from {_stamp(heard[0])} to {_stamp(heard[-1])} UTC{breaks}; the rows run from "
            f"{_stamp(times.min())} to {_stamp(times.max())}. If no report means no source, state the period watched "
            "with coverage=[start,end]."
        )
    return known


def _stamp(nanoseconds: int) -> str:
    return f"{pd.Timestamp(nanoseconds):%Y-%m-%d %H:%M}"


def _within_periods(rows: Positions, settings: Settings) -> np.ndarray:
    limits = [limit for period in as_list(settings.coverage) for limit in as_list(period)]
    expected = "coverage must be [start, end] or a list of such pairs, like ['2017-08-01', '2017-10-15 12:00']"
    if not rows.timed:
        raise InputError("coverage needs the fixes' times. Name their column with time=...")
    try:
        stamps = read_table(pd.DataFrame({"coverage": limits}), {"timezone": settings.source_read.timezone})
        periods = stamps.times("coverage").reshape(-1, 2)
    except ValueError as error:
        raise InputError(f"{expected}, not {settings.coverage!r}.") from error
    if not (periods[:, 0] < periods[:, 1]).all():
        raise InputError(f"{expected}, each start before its end, not {settings.coverage!r}.")
    return np.any([(rows.time >= start) & (rows.time <= end) for start, end in periods.view(np.int64)], axis=0)


def _inside_box(rows: Positions, box: object) -> np.ndarray:
    if box is None:
        return np.ones(len(rows), dtype=bool)
    try:
        west, south, east, north = map(float, as_list(box))
    except (TypeError, ValueError) as error:
        raise InputError(f"coverage_box must be [west, south, east, north], not {box!r}.") from error
    x, y = rows.points.T
    across = (x >= west) & (x <= east) if west <= east else (x >= west) | (x <= east)
    return across & (y >= south) & (y <= north)
