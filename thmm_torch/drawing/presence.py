"""A timeline of strips: when each animal has rows, when each source was there, and which times are covered."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.patches import StepPatch

from thmm_torch.drawing import canvas
from thmm_torch.drawing.canvas import GREY, PALE
from thmm_torch.geometry.arrays import SECOND
from thmm_torch.geometry.sources import Sources
from thmm_torch.reading.ordering import GAP_STEPS, natural_order

_BINS = 700  # about one for each dot
_MOST_ANIMALS = 12  # that have a strip each
_MOST_SOURCES = 6  # that have a strip each
_MARGIN = 0.04
_LEAST_HEIGHT = 0.15  # of a strip, wherever anything at all was there
_TALL = 2  # a strip that shows a number, in strips that show yes or no


class _Strip(NamedTuple):
    label: str
    colour: str
    filled: np.ndarray  # [bins] from 0 to 1
    unknown: np.ndarray  # [bins]
    height: int = 1


@dataclass
class Timeline:
    """Periods are [periods, 2] first and last times, in nanoseconds."""

    edges: np.ndarray  # [bins + 1]
    strips: list[_Strip] = field(default_factory=list)

    @classmethod
    def around(cls, times: np.ndarray) -> "Timeline":
        margin = max(int(_MARGIN * np.ptp(times)), _BINS * SECOND // 100)
        width = (np.ptp(times) + 2 * margin) // _BINS + 1
        return cls(times.min() - margin + width * np.arange(_BINS + 1))

    @property
    def height(self) -> int:
        return sum(strip.height for strip in self.strips)

    @property
    def has_unknown(self) -> bool:
        return any(strip.unknown.any() for strip in self.strips)

    def add_animals(self, times: np.ndarray, track: np.ndarray, names: np.ndarray, colour: str) -> None:
        """Add the animals' strips, from rows in order of track and time."""
        steps = np.diff(times)
        linked = np.diff(track) == 0
        if linked.any():
            linked &= steps <= GAP_STEPS * np.median(steps[linked])
        first, last = _runs(np.append(linked, False))
        periods = np.column_stack([times[first], times[last]])
        self._add_group("animals", periods, names[first], _MOST_ANIMALS, colour, np.zeros(_BINS, bool))

    def add_input(self, name: str, sources: Sources, colour: str) -> None:
        periods = [np.empty((0, 2), np.int64)]
        features = [np.empty(0, np.int64)]
        if fixed := sources.fixed:
            periods.append(fixed.periods)
            features.append(np.arange(len(fixed)))
        if reports := sources.reports:
            first, last = _runs(reports.linked)
            periods.append(np.column_stack([reports.time[first], reports.time[last]]))
            features.append(first + len(fixed or ()))
        labels = sources.label("source", np.concatenate(features))
        unknown = self._unknown(sources)
        self._add_group(name, np.concatenate(periods), labels, _MOST_SOURCES, colour, unknown, is_input=True)

    def add_coverage(self, sources: Sources) -> None:
        unknown = self._unknown(sources)
        self.strips.append(_Strip("coverage", GREY, (~unknown).astype(float), unknown))

    def draw(self, axes: Axes) -> None:
        days = dates.date2num(self.edges.astype("datetime64[ns]"))
        tops = self.height - np.cumsum([0, *(strip.height for strip in self.strips[:-1])])
        middles = []
        for strip, top in zip(self.strips, tops, strict=True):
            room = strip.height - 0.25
            base = top - room
            for shares, colour, label in ((strip.unknown, PALE, ""), (strip.filled, strip.colour, strip.label)):
                # Not `axes.stairs`, which takes a tenth of a second to find limits that are set below.
                heights = base + room * shares
                axes.add_artist(StepPatch(heights, days, baseline=base, fill=True, color=colour, lw=0, label=label))
            middles.append(base + room / 2)
        axes.set_yticks(middles, [canvas.literal(strip.label) for strip in self.strips])
        axes.tick_params("y", length=0)
        axes.spines["left"].set_visible(False)
        locator = dates.AutoDateLocator(tz="UTC")
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz="UTC"))
        axes.set(xlim=days[[0, -1]], ylim=(0, self.height), xlabel="time (UTC)")

    def _add_group(
        self,
        name: str,
        periods: np.ndarray,
        labels: np.ndarray,
        most: int,
        colour: str,
        unknown: np.ndarray,
        is_input: bool = False,
    ) -> None:
        """Add a strip for each label, or if they are too many one whose height is the number present."""
        codes, distinct = pd.factorize(labels, use_na_sentinel=False)
        if 0 < len(distinct) <= most:
            for code in sorted(range(len(distinct)), key=lambda code: natural_order(str(distinct[code]))):
                label = canvas.short(distinct[code], 14 if is_input else 24)
                if is_input:
                    label = f"{canvas.short(name, 10)}: {label}" if len(distinct) > 1 else canvas.short(name, 24)
                self.strips.append(_Strip(label, colour, self._is_met(periods[codes == code]).astype(float), unknown))
            return
        present = self._mean_present(periods)
        filled = np.maximum(present / max(present.max(), 1e-12), _LEAST_HEIGHT) * self._is_met(periods)
        peak = f"up to {present.max():,.0f} of " if present.max() >= 1 else "any of "
        label = f"{canvas.short(name, 24)}\n{peak}{len(distinct):,}"
        self.strips.append(_Strip(label, colour, filled, unknown, _TALL))

    def _is_met(self, periods: np.ndarray) -> np.ndarray:
        """Mark the bins [bins] that any period reaches into, so that an instant shows."""
        begun = np.searchsorted(np.sort(periods[:, 0]), self.edges[1:])
        return begun > np.searchsorted(np.sort(periods[:, 1]), self.edges[:-1])

    def _mean_present(self, periods: np.ndarray) -> np.ndarray:
        """Give the mean number [bins] of periods that are under way."""
        in_bins = (periods.clip(self.edges[0], self.edges[-1]) - self.edges[0]) / (self.edges[1] - self.edges[0])
        present = np.zeros(_BINS + 1)
        for moments, sign in zip(in_bins.T, (1, -1), strict=True):
            whole = moments.astype(np.int64)
            so_far = np.bincount(whole, minlength=_BINS + 1).cumsum()
            present += sign * (so_far - np.bincount(whole, moments - whole, _BINS + 1))
        return present[:-1]

    def _unknown(self, sources: Sources) -> np.ndarray:
        if sources.periods is None:
            return np.zeros(_BINS, bool)
        return self._mean_present(sources.periods) < 0.5


def _runs(linked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and last places of each run, given whether each place is linked to the next."""
    last = np.flatnonzero(~linked)
    return np.append(0, last[:-1] + 1), last
