"""Finding the sources behind a table's distances, checking them against it, and saving them with a fit."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.analysis.derived_columns import Origins
from thmm_torch.analysis.removed_rows import which_were_removed
from thmm_torch.data.rows import Rows
from thmm_torch.data.surroundings import Surroundings
from thmm_torch.errors import InputError
from thmm_torch.geometry.scene import CLOSEST, DISTANCE, HEADING, Scene
from thmm_torch.geometry.sources import Sources
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.reading import scene_in_order
from thmm_torch.preparation.scenes import find_sources
from thmm_torch.reading.files import file_digest
from thmm_torch.reading.writing import atomic_write

SOURCES = "sources.npz"
POSITIONS = "positions.npz"
# Kilometres, metres, nautical and statute miles, feet and yards.
_UNITS_A_KM = (1.0, 1000.0, 1 / 1.852, 1 / 1.609344, 1000 / 0.3048, 1000 / 0.9144)
_SAME_UNIT = 0.03  # a table made elsewhere may have projected distances
_MARKS_OF_PREPARE = ("exposure_known", HEADING, "closest_source")
_SHIFTED_INSTEAD = "The test then sees only distances, and cannot tell a source from its place."
_LOST = (
    f"This table seems to come from `prepare`, but no longer brings its sources. {_SHIFTED_INSTEAD} A merge or a new "
    "file loses them: give sources=prepared.attrs['sources'], or the file of sources itself."
)


def find(data: Any, given: Any, rows: Rows, encoding: Encoding) -> tuple[Surroundings | None, str]:
    """Return the surroundings if the sources give the table's own distances, and any warning that is due."""
    threshold = encoding.spec.threshold
    table = rows.table
    order = rows.order
    if given is not None and (threshold is None or not threshold.is_distance):
        raise InputError("sources are for a threshold in a distance. Set disturbed='below', or leave sources out.")
    if threshold is None:
        return None, ""
    if rows.scene is not None:
        return _bound(rows.scene, CLOSEST, 1.0, rows, encoding)
    column = table.column(threshold.column)
    is_ours = column in (DISTANCE, CLOSEST)
    is_prepared = any(map(table.find, _MARKS_OF_PREPARE)) or "sources" in getattr(data, "attrs", {})
    if not threshold.is_distance:
        return None, _about_a_derived_exposure(column, rows, _distances_in(rows)) if is_prepared else ""
    time = order.time or None
    sources = find_sources(data if given is None else table, given, time=time)
    if sources is None:
        return None, _LOST if is_prepared and _may_be_of_the_sources(column, rows) else ""
    try:
        scene = scene_in_order(rows, sources)
    except InputError as error:
        if given is not None:
            raise
        warning = f"The table's sources were not used. {error} {_SHIFTED_INSTEAD}"
        return None, warning if _may_be_of_the_sources(column, rows) else ""
    distances = table.numbers(column)[order.rows]
    measured = {}
    mismatches = []
    for name in [column] if is_ours else [DISTANCE, CLOSEST]:
        measured[name] = scene.measure([name])[name]
        units_a_km = _units_a_km(distances, measured[name].to_numpy(), may_be_any=not is_ours)
        mismatch = scene.mismatch(pd.DataFrame({name: distances / units_a_km}), [name])
        if not mismatch:
            return _bound(scene, name, units_a_km, rows, encoding)
        mismatches.append(mismatch.replace(name, threshold.column))
    if given is None and not is_ours:
        return None, _about_a_derived_exposure(column, rows, measured)
    return None, f"{mismatches[0]} So they were not used. {_SHIFTED_INSTEAD} Prepare the table again."


def _units_a_km(distances: np.ndarray, measured_km: np.ndarray, may_be_any: bool) -> float:
    """Find a column's unit from its values. Under one of our own names, only a usual unit is believed."""
    both = (distances > 0) & (measured_km > 0)
    ratio = float(np.median(distances[both] / measured_km[both])) if both.any() else 1.0
    usual = (units for units in _UNITS_A_KM if abs(ratio / units - 1) < _SAME_UNIT)
    return next(usual, ratio if may_be_any else 1.0)


def _in_order(rows: Rows, column: str) -> np.ndarray:
    """Read a column in fitting order, as numbers if it holds nothing else."""
    try:
        return rows.table.numbers(column)[rows.order.rows]
    except InputError:
        return rows.table.text(column)[rows.order.rows]


def _columns_in(rows: Rows, names: Iterable[str]) -> dict[str, pd.Series]:
    return {name: pd.Series(_in_order(rows, name)) for name in names if rows.table.columns.count(name) == 1}


def _distances_in(rows: Rows) -> dict[str, pd.Series]:
    return {name: x for name, x in _columns_in(rows, (DISTANCE, CLOSEST)).items() if x.dtype.kind == "f"}


def _may_be_of_the_sources(column: str, rows: Rows) -> bool:
    """Tell whether a prepared table's column is its distance, perhaps renamed or transformed, and not another's."""
    distances = _distances_in(rows)
    if column in distances or _about_a_derived_exposure(column, rows, distances):
        return True
    return len(distances) < 2 and column != "dtoshore"


def _about_a_derived_exposure(column: str, rows: Rows, distances: dict[str, pd.Series]) -> str:
    if column in distances or not distances:
        return ""
    origins = Origins(distances)
    values = _in_order(rows, column)
    origin = origins.of(values) or (origins.followed_by(values) or [None])[0]
    if origin is None:
        return ""
    return (
        f"{column} follows {origin}, but is no multiple of it, so it cannot be worked out again for other sources. The "
        f"test then cannot tell a source from its place. If it is made from {origin}, fit that with disturbed='below', "
        "and convert the threshold."
    )


def _bound(scene: Scene, distance: str, units_a_km: float, rows: Rows, encoding: Encoding) -> tuple[Surroundings, str]:
    """Find what else the model takes from the sources, and warn of edits that keep them from being changed."""
    table = rows.table
    scale = encoding.scale
    objections = []
    assert scale is not None
    by = None
    group_of_row = np.zeros(len(table), dtype=np.int64)
    derived = {*scene.derived, table.column(scale.threshold.column)}
    groups = []
    if column := scale.threshold.by:
        labels = pd.Series(table.text(column)[rows.order.rows])
        by = _source_column(scene, table.column(column), labels, distance)
        group_of_row = pd.Index(scale.groups, dtype=object).get_indexer(labels)
        if by is not None:
            derived.add(table.column(column))
        elif labels.isna().any() or _follows_the_source(scene, labels, distance, rows.timeline.animal):
            objections.append(f"{column} seems to describe the source, but is not theirs; carry it with source_keep")
        else:
            groups.append(table.column(column))
    streams = {table.column(stream): stream for stream in encoding.families}
    heading = streams.pop(HEADING, None) if HEADING in scene.derived else None
    if heading:
        headings = pd.DataFrame({HEADING: table.numbers(HEADING)[rows.order.rows]})
        if mismatch := scene.mismatch(headings, [HEADING]):
            objections.append(mismatch)
    kinds = {name: kind for design in encoding.designs.values() for name, kind in design.covariates.items()}
    covariates = [table.column(name) for name, kind in kinds.items() if kind != "time"]
    used = [*streams, *covariates]
    objections += [f"{name} comes from them, and is a stream or in a formula" for name in used if name in derived]

    distances_km = pd.Series(table.numbers(scale.threshold.column)[rows.order.rows] / units_a_km)
    # A source's label is left out, since anything that differs between places or days is nearly a function of it.
    others = [name for name in scene.derived if name not in ("source", "closest_source", DISTANCE, CLOSEST)]
    origins = Origins(_distances_in(rows) | {distance: distances_km} | _columns_in(rows, others))
    warnings = []
    for name in dict.fromkeys(name for name in (*used, *groups) if name not in derived):
        values = _in_order(rows, name)
        if origin := origins.of(values):
            objections.append(f"{name} seems to be worked out from {origin}")
            warnings.append(
                f"{objections[-1]}, and would not change if the sources were re-timed or moved. {_SHIFTED_INSTEAD} "
                "Leave it out of the model to test that."
            )
        elif name in covariates and scene.sources.has_timetable and (followed := origins.followed_by(values)):
            warnings.append(
                f"{name} follows {followed[0]} closely (rank correlation {followed[1]:.2f}), but stays as it is when "
                "the sources are re-timed. If it was worked out from them, leave it out or set null='shift'."
            )
    removed = which_were_removed(scene, rows.order.starts)
    if removed:
        warnings.append(_about_removed_rows(removed, scene.sources.has_timetable))
    lacks_rows = bool(removed) and scene.sources.has_timetable
    if lacks_rows:
        objections.append("rows seem to have been removed by their distance from them")
    own_groups = None if by else group_of_row
    found = Surroundings(scene, distance, units_a_km, by, own_groups, heading, "; ".join(objections), lacks_rows)
    return found, " ".join(warnings)


def _about_removed_rows(side: str, has_timetable: bool) -> str:
    lost = f"Re-timed sources would meet other rows, so avoidance is not measured. {_SHIFTED_INSTEAD}"
    return (
        f"Rows {side} the sources seem to have been removed, or are missing. The threshold and the cost are of the "
        f"rest alone. {lost if has_timetable else 'Decoys lose no such rows, so they compare less fairly.'} Fit all "
        "the rows, and leave the streams empty on any that should not count."
    )


def _source_column(scene: Scene, header: str, labels: pd.Series, distance: str) -> str | None:
    """Name the column of the scene that gives these groups, if one does."""
    prefix = "closest_" if distance == CLOSEST else ""
    names = [header] if header in scene.derived else [prefix + name for name in ("noland", *scene.sources.label_names)]
    matches = (name for name in names if name in scene.derived and not scene.mismatch(labels.to_frame(name), [name]))
    return next(matches, None)


def _follows_the_source(scene: Scene, labels: pd.Series, distance: str, animal: np.ndarray) -> bool:
    name = "closest_source" if distance == CLOSEST else "source"
    if name not in scene.derived or labels.groupby(animal).nunique().max() < 2:
        return False
    return bool(labels.groupby(scene.measure([name])[name]).nunique().max() == 1)


def save(folder: Path, surroundings: Surroundings | None) -> dict[str, Any] | None:
    """Save the sources and the positions, and return what `result.json` must hold to read them back."""
    if surroundings is None:
        return None
    scene = surroundings.scene
    scene.sources.save(folder / SOURCES)
    arrays: dict[str, Any] = {"points": scene.points, "times": scene.times, "tracks": pd.factorize(scene.tracks)[0]}
    arrays["group_of_row"] = surroundings.group_of_row
    with atomic_write(folder / POSITIONS) as temporary:
        np.savez_compressed(temporary, **{name: x for name, x in arrays.items() if x is not None})
    names = ("distance", "units_a_km", "by", "heading_stream", "objection", "lacks_rows")
    digests = {name: file_digest(folder / name) for name in (SOURCES, POSITIONS)}
    return {"sha256": digests, "columns": {name: getattr(surroundings, name) for name in names}}


def load(path_of: Callable[[str], Path], described: dict[str, Any] | None) -> Surroundings | None:
    if described is None:
        return None
    for name in (SOURCES, POSITIONS):
        if file_digest(path_of(name)) != described["sha256"][name]:
            raise ValueError(f"{name} is not the one that was saved")
    with np.load(path_of(POSITIONS), allow_pickle=False) as arrays:
        scene = Scene(Sources.load(path_of(SOURCES)), arrays["points"], arrays.get("times"), arrays["tracks"])
        return Surroundings(scene, group_of_row=arrays.get("group_of_row"), **described["columns"])
