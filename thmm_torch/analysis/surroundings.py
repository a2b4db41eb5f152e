"""Finding the sources behind a table's distances, checking them against it, and saving them with a fit."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.data.rows import Rows
from thmm_torch.data.surroundings import Surroundings
from thmm_torch.errors import InputError
from thmm_torch.geometry.scene import CLOSEST, DISTANCE, HEADING, Scene
from thmm_torch.geometry.sources import Sources
from thmm_torch.model.encoding import Encoding
from thmm_torch.preparation.scenes import find_sources, read_scene
from thmm_torch.reading.files import file_digest
from thmm_torch.reading.writing import atomic_write

SOURCES, POSITIONS = "sources.npz", "positions.npz"
_UNITS_A_KM = (1.0, 1000.0)
_SHIFTED_INSTEAD = "The test then sees only distances, and cannot tell a source from its place."
_LOST = (
    f"This table seems to come from `prepare`, but no longer brings its sources. {_SHIFTED_INSTEAD} A merge or a new "
    "file loses them: give sources=prepared.attrs['sources'], or the file of sources itself."
)


def find(data: Any, given: Any, rows: Rows, encoding: Encoding) -> tuple[Surroundings | None, str]:
    """Return the surroundings if the sources give the table's own distances, and else any warning that is due."""
    threshold, table, order = encoding.spec.threshold, rows.table, rows.order
    if threshold is None or not threshold.is_distance:
        if given is not None:
            raise InputError("sources are for a threshold in a distance. Set disturbed='below', or leave sources out.")
        return None, ""
    time = order.time or None
    is_ours = table.column(threshold.column) in (DISTANCE, CLOSEST)
    sources = find_sources(data if given is None else table, given, time=time)
    if sources is None:
        return None, _LOST if is_ours and table.find("exposure_known") else ""
    labels = order.label_of_row()
    try:
        scene = read_scene(table, sources, tracks=labels, time=time)
    except InputError as error:
        if given is not None:
            raise
        return None, f"The table's sources were not used. {error} {_SHIFTED_INSTEAD}" if is_ours else ""
    times = None if scene.times is None else scene.times[order.rows]
    scene = Scene(sources, scene.points[order.rows], times, labels[order.rows])
    distances, mismatches = table.numbers(threshold.column)[order.rows], []
    for name in [table.column(threshold.column)] if is_ours else [DISTANCE, CLOSEST]:
        for units_a_km in _UNITS_A_KM:
            if not (mismatch := scene.mismatch(pd.DataFrame({name: distances / units_a_km}), [name])):
                return _bound(scene, name, units_a_km, rows, encoding), ""
            mismatches.append(mismatch.replace(name, threshold.column))
    if given is None and not is_ours:
        return None, ""  # it is a distance to something else
    return None, f"{mismatches[0]} So they were not used. {_SHIFTED_INSTEAD} Prepare the table again."


def _bound(scene: Scene, distance: str, units_a_km: float, rows: Rows, encoding: Encoding) -> Surroundings:
    """Find what else the model takes from the sources."""
    table, scale, objections = rows.table, encoding.scale, []
    assert scale is not None
    by, group_of_row = None, np.zeros(len(table), dtype=np.int64)
    derived = {*scene.derived, table.column(scale.threshold.column)}
    if column := scale.threshold.by:
        labels = pd.Series(table.text(column)[rows.order.rows])
        by = _source_column(scene, table.column(column), labels, distance)
        group_of_row = pd.Index(scale.groups, dtype=object).get_indexer(labels)
        if by is not None:
            derived.add(table.column(column))
        elif labels.isna().any() or _follows_the_source(scene, labels, distance, rows.timeline.animal):
            objections.append(f"{column} seems to describe the source, but is not theirs; carry it with source_keep")
    streams = {table.column(stream): stream for stream in encoding.families}
    heading = streams.pop(HEADING, None) if HEADING in scene.derived else None
    if heading and (
        mismatch := scene.mismatch(pd.DataFrame({HEADING: table.numbers(HEADING)[rows.order.rows]}), [HEADING])
    ):
        objections.append(mismatch)
    used = [*streams, *(column for design in encoding.designs.values() for column in design.covariates)]
    objections += [f"{name} comes from them, and is a stream or in a formula" for name in used if name in derived]
    return Surroundings(scene, distance, units_a_km, by, None if by else group_of_row, heading, "; ".join(objections))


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
    """Returns what `result.json` must hold to read them back."""
    if surroundings is None:
        return None
    scene = surroundings.scene
    scene.sources.save(folder / SOURCES)
    arrays: dict[str, Any] = {"points": scene.points, "times": scene.times, "tracks": pd.factorize(scene.tracks)[0]}
    arrays["group_of_row"] = surroundings.group_of_row
    with atomic_write(folder / POSITIONS) as temporary:
        np.savez_compressed(temporary, **{name: x for name, x in arrays.items() if x is not None})
    names = ("distance", "units_a_km", "by", "heading_stream", "objection")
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
