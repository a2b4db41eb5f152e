"""Sources made from arrays on a plane, as simulations have them. `Sources.on_plane` describes the arguments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry.arrays import EVER, nanoseconds
from thmm_torch.geometry.attributes import Labels, as_labels
from thmm_torch.geometry.fixed import Fixed, Outline
from thmm_torch.geometry.moving import Reports
from thmm_torch.geometry.space import Space


def fixed_sources(
    space: Space, shapes: Sequence[np.ndarray], on: Any, timetables: Sequence[Any] | None, prefix: str
) -> tuple[Fixed, np.ndarray]:
    """Make a feature of each period of each shape. Return the features, and the shape of each."""
    if timetables is None:
        shared = _periods(on)
        periods = np.repeat(shared, len(shapes), axis=0)
        shape_of_feature = np.tile(np.arange(len(shapes)), len(shared))
    elif on is not None or len(timetables) != len(shapes):
        raise InputError("Give either on, or timetables with one entry for each point and each line.")
    else:
        own = [_periods(timetable) for timetable in timetables]
        periods = np.concatenate(own)
        shape_of_feature = np.repeat(np.arange(len(shapes)), [len(part) for part in own])
    vertices, feature = _stacked([shapes[shape] for shape in shape_of_feature])
    outline = Outline(vertices, np.diff(feature, append=-1) == 0, feature)
    names = pd.Categorical([f"{prefix}{shape + 1}" for shape in shape_of_feature])
    return Fixed(space, outline, None, periods, {"source": names}), shape_of_feature


def moving_sources(space: Space, voyages: Sequence[tuple[Any, Any]], prefix: str) -> tuple[Reports, np.ndarray]:
    """Return the reports, and the voyage of each."""
    places, voyage = _stacked([places for _, places in voyages])
    times = np.concatenate([nanoseconds(times) for times, _ in voyages])
    linked = np.diff(voyage, append=-1) == 0
    if len(times) != len(places) or (np.diff(times)[linked[:-1]] <= 0).any():
        raise InputError("Each voyage needs one time for each place, and its times must rise.")
    names = pd.Categorical.from_codes(voyage, [f"{prefix}voyage {number + 1}" for number in range(len(voyages))])
    return Reports(space, times, places, linked, 0, {"source": names}), voyage


def attribute_columns(attributes: Mapping[str, Any], source_of_feature: np.ndarray, sources: int) -> Labels:
    """Spread each attribute's values over the features."""
    sizes = np.bincount(source_of_feature, minlength=sources)
    by_source = np.argsort(source_of_feature, kind="stable")
    columns = {}
    for name, given in attributes.items():
        values = np.empty(len(source_of_feature), dtype=object)
        entries: list[Any] = [given] * sources if np.isscalar(given) else list(given)
        if len(entries) == sources and all(np.ndim(e) == 0 or len(e) == n for e, n in zip(entries, sizes, strict=True)):
            spread = [np.broadcast_to(np.asarray(e, dtype=object), n) for e, n in zip(entries, sizes, strict=True)]
            values[by_source] = np.concatenate(spread)
        elif len(entries) == len(values) and np.ndim(entries[0]) == 0:
            values[:] = entries
        else:
            raise InputError(
                f"The attribute {name!r} needs one entry for each of the {sources} sources: a value, or a value for "
                "each of that source's reports or periods."
            )
        is_known = pd.notna(values)
        if any(isinstance(value, str) for value in values):
            columns[name] = as_labels(np.where(is_known, values.astype(str).astype(object), np.array(None)))
        else:
            columns[name] = as_labels(np.where(is_known, values, np.nan).astype(float))
    return columns


def _periods(on: Any) -> np.ndarray:
    """Return the first and last times [periods, 2]. A source is gone at its end."""
    return np.array([[-EVER, EVER]]) if on is None else nanoseconds(on).reshape(-1, 2) - [0, 1]


def _stacked(shapes: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return all vertices, and the shape of each."""
    return np.concatenate(shapes).astype(float), np.repeat(np.arange(len(shapes)), [len(shape) for shape in shapes])
