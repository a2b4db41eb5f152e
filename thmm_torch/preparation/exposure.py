"""Reading the sources and the land into one object, with the times and the area that it covers."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import EVER, intersection, union, within
from thmm_torch.geometry.attributes import Labels, join_labels
from thmm_torch.geometry.fixed import Fixed
from thmm_torch.geometry.moving import Reports
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.space import Space
from thmm_torch.geometry.windows import Windows
from thmm_torch.preparation import coverage
from thmm_torch.preparation.details import refuse_missing
from thmm_torch.preparation.fixes import Positions
from thmm_torch.preparation.inputs import Batch, batches, unused_name, usual_name
from thmm_torch.preparation.ledger import Ledger, listed
from thmm_torch.preparation.lost import LostReports
from thmm_torch.preparation.reports import Gathered
from thmm_torch.preparation.settings import Settings
from thmm_torch.preparation.shapes import Shapes
from thmm_torch.preparation.sources import SourceTables
from thmm_torch.reading.layers import read_layer
from thmm_torch.reading.options import ReadOptions

_Kind = TypeVar("_Kind", Fixed, Reports)
_SAME_KM = 0.001  # a source that is nearer by less is the same source


def read_land(space: Space, settings: Settings, ledger: Ledger) -> Fixed | None:
    if settings.land is None:
        return None
    layer = read_layer(settings.land, ReadOptions(layer=settings.land_layer, prefix="land"), "the land geometry")
    ledger.note(*layer.notes)
    land = Shapes(layer, space, settings.land_crs, settings.crs, "land", ledger)
    if len(land.others) or not len(land.polygons):
        raise InputError(f"{land.name} holds lines or points, which do not show which side is land. Use polygons only.")
    outline = land.outline()
    if not len(outline.points):
        raise InputError(f"{land.name} covers the whole Earth, so it has no shore. Use polygons of the land only.")
    return Fixed(space, outline, land.areas(), np.array([[-EVER, EVER]]), {})


def read_sources(rows: Positions, land: Fixed | None, settings: Settings, ledger: Ledger) -> tuple[Sources, np.ndarray]:
    """Return the sources, and a mask of the rows whose exposure they tell."""
    read = [(batch, _read(batch, rows, ledger)) for batch in batches(settings)]
    refuse_missing([tables.details for _, tables in read])
    taken = {batch.source.name for batch, _ in read if batch.source and batch.source.name}
    inputs: dict[int, Sources] = {}  # by their place in the user's list
    feeds: list[Gathered] = []
    for batch, tables in read:
        gathered = tables.moving.finish()
        for files in _files_of_inputs(batch, tables):
            name = batch.source and batch.source.name
            name = name or unused_name(usual_name([batch.settings.sources[file] for file in files]), taken)
            taken.add(name)
            moving = gathered if set(files) & set(tables.moving_files) else None
            inputs[batch.places[files[0]]] = _as_input(name, files, tables, moving, ledger)
        feeds += [replace(gathered, reports=_with_labels(gathered.reports, []))] if gathered else []
    sources = replace(Sources.join([inputs[place] for place in sorted(inputs)]), land=land.areas if land else None)
    if len(sources.names) > 1:
        ledger.note(f"The inputs are called {', '.join(map(repr, sources.names))}.")
    known = sources.covers(rows.points, rows.time)
    for feed in feeds:
        if feed.lost is not None:
            known = _allow_for_lost(sources, feed.lost, rows, known, ledger)
        if feed.gaps is not None:
            _warn_of_gaps(sources, feed.gaps, rows.take(known), ledger)
    return sources, known


def _read(batch: Batch, rows: Positions, ledger: Ledger) -> SourceTables:
    with batch.naming_errors():
        coverage.stated_box(batch.settings.coverage_box, rows.space)  # these two fail before a long read, not after
        coverage.stated_periods(rows, batch.settings)
        tables = SourceTables(rows, batch.settings, ledger)
        tables.read()
    return tables


def _files_of_inputs(batch: Batch, tables: SourceTables) -> list[list[int]]:
    """Group the files into inputs.

    A `Source` is one input. Of the other files, each that stands still is one, and those that move are one.
    """
    if batch.source:
        return [list(range(len(batch.places)))]
    return sorted(filter(None, [tables.moving_files, *([file] for file in tables.fixed)]))


def _as_input(name: str, files: list[int], tables: SourceTables, moving: Gathered | None, ledger: Ledger) -> Sources:
    rows = tables.rows
    settings = tables.settings
    parts = [part for file in files for part in tables.fixed.get(file, [])]
    fixed = Fixed.join(parts) if parts else None
    if fixed is not None and not len(fixed) and moving is None:
        raise InputError(f"None of the sources of {name!r} is left: each lacks coordinates or was dropped.\n{ledger}")
    if moving is None:
        periods = coverage.stated_periods(rows, settings)
    elif not len(moving.heard):
        raise InputError(f"None of the moving sources has a time.\n{ledger}")
    else:
        periods = intersection(coverage.covered_periods(moving, rows, name, settings, ledger), tables.moving.held)
        if moving.lost is not None:
            periods = moving.lost.cut_from(periods, moving.reports)
    reports = moving.reports if moving else None
    described: list[Labels] = [dict(kind.labels) for kind in (fixed, reports) if kind is not None]
    columns = described[0] if len(described) == 1 else join_labels(described)
    kept = ["source", *settings.source_keep]
    sources = Sources(
        rows.space,
        None if fixed is None else _with_labels(fixed, kept),
        None if reports is None else _with_labels(reports, kept),
        periods=periods,
        box=coverage.stated_box(settings.coverage_box, rows.space),
        max_distance_km=settings.max_distance_km or None,
    )
    attributes = {key: column for key, column in columns.items() if key not in kept and len(column.categories)}
    return sources.as_input(name, attributes)


def _with_labels(kind: _Kind, names: list[str]) -> _Kind:
    return replace(kind, labels={name: kind.labels[name] for name in names})


def _allow_for_lost(
    sources: Sources, lost: LostReports, rows: Positions, covered: np.ndarray, ledger: Ledger
) -> np.ndarray:
    """Return the rows whose exposure is still known."""
    known = covered.copy()
    cut = ~covered & within(lost.periods, rows.time)
    if known.any():
        known[known] = ~lost.leave_open(sources, rows.points[known], rows.time[known])
    unknown = cut | (covered & ~known)
    ledger.warn(
        f"{lost.count:,} report(s) of sources lack a position, a time or a label, and no usable reports bridge them. "
        f"So the exposure of {unknown.sum():,} row(s) is unknown, and at others a nearer source may be "
        "missed. Mend those reports, or remove them if they are of no source that matters."
    )
    return known


def _warn_of_gaps(sources: Sources, gaps: Reports, rows: Positions, ledger: Ledger) -> None:
    """Name the sources that were taken as absent in a gap, but would have been the nearest if they stayed."""
    inside = within(union(gaps.time.reshape(-1, 2)), rows.time)
    if not inside.any():
        return
    windows = Windows.of(rows.space, rows.points[None, inside], rows.time[None, inside], 0)
    guessed = gaps.nearest(windows)
    to_beat = np.minimum(sources.nearest(windows).distance - _SAME_KM, sources.max_distance_km or np.inf)
    nearer = guessed.distance < to_beat
    if nearer.any():
        names = pd.unique(np.asarray(gaps.labels["source"][guessed.feature[nearer]]))
        ledger.warn(
            f"The reports of {listed(names)} have gaps that are long for their rate, in which they were taken as "
            f"absent. Had they gone straight on, they would be the nearest source at {nearer.sum():,} row(s), and as "
            f"near as {guessed.distance[nearer].min():.3g} km. Set source_max_gap to the longest gap to interpolate."
        )
