"""Reading a table as one model needs it: in fitting order and, for zones, among its sources."""

from dataclasses import replace
from typing import Any

import numpy as np

from thmm_torch.data.rows import RowOptions, Rows
from thmm_torch.data.threshold import Threshold
from thmm_torch.data.zone import Zones
from thmm_torch.data.zone_scale import unknown_in
from thmm_torch.errors import InputError
from thmm_torch.geometry.scene import CLOSEST, Scene
from thmm_torch.geometry.sources import Sources
from thmm_torch.preparation.scenes import find_sources, read_scene
from thmm_torch.reading.table import Source


def read_rows(data: Source, options: RowOptions, threshold: Threshold | None, sources: Any = None) -> Rows:
    """Read and order a table. A zone takes the `sources` that are given, or else those that the table brings."""
    rows = Rows.read(data, options, threshold)
    if not isinstance(threshold, Zones):
        return rows
    found = find_sources(data if sources is None else rows.table, sources, time=rows.order.time)
    if found is None:
        raise InputError(
            f"A Zone needs the sources themselves, and {rows.table.name} brings none. Give the table as `prepare` "
            "returns it; a merge or a new file loses them. Or name them with sources=, as prepared.attrs['sources']."
        )
    scene = scene_in_order(rows, found)
    if rows.table.find(CLOSEST) is None:  # which the checks of the data and the plots read
        closest = scene.measure([CLOSEST])[CLOSEST].to_numpy()[np.argsort(rows.order.rows)]
        rows = replace(rows, table=rows.table.with_numbers(CLOSEST, closest))
    return replace(rows.split_at(unknown_in(threshold, scene)), scene=scene)


def scene_in_order(rows: Rows, sources: Sources) -> Scene:
    """Bind sources to a table's rows, in fitting order."""
    order = rows.order
    labels = order.label_of_row()
    scene = read_scene(rows.table, sources, tracks=labels, time=order.time or None)
    times = None if scene.times is None else scene.times[order.rows]
    return Scene(sources, scene.points[order.rows], times, labels[order.rows])
