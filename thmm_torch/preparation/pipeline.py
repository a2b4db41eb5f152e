"""`prepare`: the stages in their order."""

import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.fixed import Fixed
from thmm_torch.geometry.scene import DISTANCE, HEADING, Scene
from thmm_torch.geometry.sources import CarriedSources, Sources
from thmm_torch.geometry.space import steps_and_angles
from thmm_torch.geometry.windows import Windows
from thmm_torch.preparation.exposure import read_land, read_sources
from thmm_torch.preparation.fixes import Positions, read_fixes
from thmm_torch.preparation.inputs import input_files, kept_names
from thmm_torch.preparation.ledger import Ledger
from thmm_torch.preparation.local_time import warn_of_lone_zone
from thmm_torch.preparation.plausibility import warn_of_fix_rate
from thmm_torch.preparation.sensors import parse_summaries, summarise
from thmm_torch.preparation.settings import Settings
from thmm_torch.preparation.tracks import make_tracks, usable_fixes
from thmm_torch.reading.files import existing_file
from thmm_torch.reading.names import POSITION_ERROR, name_key
from thmm_torch.reading.table import Source

_RESERVED = "ID animal time lon lat x y step angle distance_km noland source exposure_known dtoshore"


def prepare(
    data: Source | Sequence[Source], *, interval: Any = None, sources: Any = None, land: Any = None, **options: Any
) -> pd.DataFrame:
    """Turn raw fixes into a table that `fit` takes. docs/prepare.md lists every option.

    Args:
        data: The fixes, as a path, a DataFrame, a GeoDataFrame of points or a list of these. The exports of Movebank
            and of most makers of tags are recognised, and so are the usual column names; name others with `track`,
            `time` (one column, or a date and a time of day), and `lon` and `lat`, or `x` and `y` with `crs` or
            `units`.
        interval: The step of the result, such as "30min". None keeps fixes that are regular already.
        sources: AIS or another table of sources, a file of points, lines or polygons, or a list of these. Wrap
            one in `Source` to give it a name and options of its own.
        land: Land polygons, as GeoJSON, a shapefile or a GeoPackage.
        **options: Such as `skip_first="24h"`, `max_speed_kmh=20`, `max_gap="90min"`, `min_rows=10`, `method="crw"`,
            `sensor="dives.csv"` with `summaries={"max_dep": "max(depth)"}`, `deployments="reference.csv"`,
            `source_keep=["vessel_type"]` and `quiet=True`.

    Returns:
        `ID`, `animal`, `time` (UTC), `lon`, `lat`, `step` (km), `angle` and `interpolated`; with sources
        `distance_km`, `closest_km`, `source`, `exposure_known` and `source_heading`; with land `dtoshore` (km), and
        `noland` and `closest_noland` if there are sources too; with `method="crw"` `position_error_km`. What became of
        every row is printed, and kept in `attrs["counts"]` and `attrs["notes"]`. The table brings its sources to `fit`.

    Examples:
        >>> table = thmm.prepare("movebank.csv", interval="30min", sources="ais.csv")
    """
    settings = Settings.of({"interval": interval, "sources": sources, "land": land, **options})
    _check_before_reading(settings)
    ledger = Ledger()
    fixes = usable_fixes(read_fixes(data, settings, ledger), settings, ledger)
    rows, track = make_tracks(fixes, settings, ledger)
    if settings.summaries:
        rows = replace(rows, extra=pd.concat([rows.extra, summarise(data, rows, track, settings, ledger)], axis=1))
    shore = read_land(rows.space, settings, ledger)
    exposure = pd.DataFrame()
    attrs = {}
    if settings.sources:
        found, known = read_sources(rows, shore, settings, ledger)
        warn_of_fix_rate(fixes, found, settings.interval, ledger)
        warn_of_lone_zone(ledger)  # before a refusal, which it may explain
        kept, track = _settle_unknown(known, track, settings, ledger)
        rows = rows.take(kept)
        track = track[kept]
        exposure, attrs["sources"] = _exposure(found, rows, track, known[kept], ledger)
    warn_of_lone_zone(ledger)
    table = pd.concat([_movement(rows, track), rows.extra, exposure], axis=1)
    if shore:
        table["dtoshore"] = _distance_to_shore(shore, rows, ledger)
    ledger.count("rows", f"in the result: {table['ID'].nunique():,} track(s)", len(table))
    lost = [rows.names[index] for index in np.setdiff1d(np.arange(len(rows.names)), rows.animal)]
    if lost:
        ledger.note(f"No row is left of {len(lost)} animal(s): {', '.join(lost[:20])}.")
    table.attrs = ledger.as_attrs() | attrs
    if settings.quiet:  # which silences the account, but not these
        for warning in ledger.warnings:
            warnings.warn(warning, stacklevel=2)
    else:
        print(ledger, file=sys.stderr)
    return table


def _check_before_reading(settings: Settings) -> None:
    """Fail now on what would otherwise fail after minutes of reading."""
    for source in (*input_files(settings), *settings.sensor, settings.land, settings.deployments):
        if isinstance(source, str | os.PathLike):
            existing_file(source)
    unused = set() if settings.sources else {"distance_km", "noland", "source", "exposure_known"}
    if settings.land is None:
        unused |= {"noland", "dtoshore"}
    taken = {name_key(name) for name in set(_RESERVED.split()) - unused}
    if settings.method == "crw":
        taken.add(name_key(POSITION_ERROR))
    source_keep = kept_names(settings)
    if clashes := [name for name in source_keep if name == HEADING or name.startswith("closest_")]:
        raise InputError(
            f"source_keep cannot carry {clashes[0]!r}, which is a name of the result's. Rename that column."
        )
    for name in (*settings.keep, *source_keep, *parse_summaries(settings.summaries)):
        if name_key(name) in taken:
            raise InputError(
                f"The result has a column {name!r} already. Use another name in keep, source_keep or summaries."
            )
        taken.add(name_key(name))


def _exposure(
    sources: Sources, rows: Positions, track: np.ndarray, known: np.ndarray, ledger: Ledger
) -> tuple[pd.DataFrame, CarriedSources]:
    """Return the columns that come from the sources, and the sources as the table will carry them."""
    scene = Scene(sources, rows.points, rows.time if rows.timed else None, track)
    taken = [name for name in scene.derived if name_key(name) in map(name_key, rows.extra.columns)]
    ledger.note(*(f"You have a column {name} of your own, so the one from the sources was left out." for name in taken))
    columns = scene.measure([name for name in scene.derived if name not in taken])
    columns = columns.where(pd.Series(known), axis=0).assign(exposure_known=known)
    ledger.count("rows", "with no source in range", known & columns[DISTANCE].isna().to_numpy())
    if columns[DISTANCE].notna().any():
        least, median = np.nanquantile(columns[DISTANCE], [0, 0.5])
        ledger.note(f"The nearest source is {median:.4g} km away at the median, and {least:.4g} km at the least.")
    return columns, CarriedSources(replace(sources, steps=scene.steps, user_columns=taken))


def _distance_to_shore(land: Fixed, rows: Positions, ledger: Ledger) -> pd.Series:
    assert land.areas is not None
    placed = np.flatnonzero(~np.isnan(rows.points).any(axis=1))
    on_land = len(np.unique(land.areas.containing(rows.points[placed])[0]))
    ledger.count("rows", "on land", on_land)
    if on_land > len(placed) / 2:
        ledger.warn(
            f"{on_land:,} of {len(placed):,} rows lie on land, where every path to a source is blocked. If the "
            "polygons are of water, give the land around it instead."
        )
    windows = Windows.of(rows.space, rows.points[None, placed], rows.time[None, placed], 0)
    return pd.Series(replace(land, areas=None).nearest(windows).distance, index=placed)


def _settle_unknown(
    known: np.ndarray, track: np.ndarray, settings: Settings, ledger: Ledger
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to keep, and track numbers that do not join the rows on either side of dropped ones."""
    if settings.unknown_exposure == "keep":
        ledger.count("rows", "kept with unknown exposure, which fit refuses", ~known)
        return np.ones(len(known), dtype=bool), track
    track = np.append(0, np.cumsum((np.diff(track) != 0) | (known[1:] != known[:-1])))
    short = np.bincount(track)[track] < settings.min_rows
    reasons = {"exposure unknown": ~known, f"left in a track of under {settings.min_rows} rows": short}
    kept = ledger.sift("rows", len(known), reasons)
    if not kept.any():
        raise InputError(
            "No track lies within the coverage of the sources. Check their dates and time zones, or set "
            f"unknown_exposure=keep to see the rows.\n{ledger}"
        )
    remedy = "Check the sources' dates and time zone, or state what they cover with coverage=[start, end]."
    ledger.warn_of_losses("rows", "rows", int(kept.sum()), remedy)
    return kept, track


def _movement(rows: Positions, track: np.ndarray) -> pd.DataFrame:
    animal = pd.Series(np.array(rows.names, dtype=object)[rows.animal])
    piece = pd.Series(track).groupby(rows.animal).rank(method="dense").astype(int)
    table = pd.DataFrame({"ID": animal + "_" + piece.astype(str), "animal": animal})
    if rows.timed:
        table["time"] = pd.to_datetime(rows.time, unit="ns", utc=True)
    table[list(rows.space.axes)] = rows.points
    table["step"], table["angle"] = steps_and_angles(rows.space, rows.points, track)
    return table
