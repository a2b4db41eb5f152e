"""Finding the sources of a table that comes back from R.

`merge`, `transform` and `cbind` drop a data frame's attributes, so a table is also recognised by its distances.
"""

from collections import deque
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.geometry import CarriedSources, Sources
from thmm_torch.geometry.scene import CLOSEST, DISTANCE

_DISTANCES = (DISTANCE, CLOSEST)
_SAMPLE = 1000  # numbers of a column, by which a table is recognised
_MOST_KEPT = 5  # beside those that some R object still refers to, since sources can be large


@dataclass(frozen=True, eq=False)
class Prepared:
    """A table that went to R: its sources, and the numbers by which it is known again."""

    sources: CarriedSources
    values: dict[str, np.ndarray]  # the distinct numbers of each column, sorted

    def likeness(self, frame: pd.DataFrame) -> dict[str, float]:
        """Return, by column, the share of some of the frame's numbers that this table had."""
        shares = {}
        for name, numbers in _numbers(frame).items():
            sample = numbers[:: max(1, len(numbers) // _SAMPLE)]
            if name in self.values:
                nearest = np.searchsorted(self.values[name], sample).clip(max=len(self.values[name]) - 1)
                shares[name] = float(np.mean(self.values[name][nearest] == sample))
        return shares


_known: WeakValueDictionary[int, Prepared] = WeakValueDictionary()  # oldest first
_recent: deque[Prepared] = deque(maxlen=_MOST_KEPT)


def remember(frame: pd.DataFrame) -> Prepared | None:
    """Note a table that goes to R. It is known for as long as R keeps what this returns, or while it is recent."""
    sources = frame.attrs.get("sources")
    if not isinstance(sources, CarriedSources):
        return None
    prepared = Prepared(sources, {name: np.unique(numbers) for name, numbers in _numbers(frame).items()})
    _known[id(prepared)] = prepared
    _recent.append(prepared)
    return prepared


def restore(frame: pd.DataFrame, fingerprint: str | None) -> None:
    """Give a table its sources again. A fingerprint alone, as after `readRDS`, tells `fit` that they are lost."""
    if fingerprint:
        frame.attrs["sources"] = _with_fingerprint(fingerprint) or fingerprint
    elif any(name in frame.columns for name in _DISTANCES):
        candidates = list(_known.values())[::-1]
        shares = {prepared: prepared.likeness(frame) for prepared in candidates}
        alike = [prepared for prepared in candidates if any(shares[prepared].get(name, 0) > 0.5 for name in _DISTANCES)]
        if alike:
            frame.attrs["sources"] = max(alike, key=lambda prepared: sum(shares[prepared].values())).sources


def sources_named(fingerprint: str) -> Sources:
    """Return the sources that R's `attr(table, "thmm_sources")` stands for."""
    carried = _with_fingerprint(fingerprint)
    if carried is None:
        raise InputError("These sources are from another R session. Prepare the table again, or give their file.")
    return carried.sources


def _with_fingerprint(fingerprint: str) -> CarriedSources | None:
    return next((prepared.sources for prepared in _known.values() if prepared.sources == fingerprint), None)


def _numbers(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return each column's numbers but for 0 and NaN, which any table may have."""
    columns = {str(name): series.to_numpy() for name, series in frame.items() if series.dtype == np.float64}
    telling = {name: values[np.abs(values) > 0] for name, values in columns.items()}
    return {name: values for name, values in telling.items() if len(values)}
