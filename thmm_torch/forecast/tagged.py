"""The tagged animals' rows on a flat map, laid out so that all animals can be stepped through together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from thmm_torch.data.dataset import Dataset
from thmm_torch.forecast.ground import Chart, Grid
from thmm_torch.geometry.scene import Scene

# A longer record is cut into stretches, each of which starts at its real position. That bounds the steps in a row.
_LONGEST_STRETCH = 1000
_MOST_CELLS = 100_000  # of steps by stretches; beyond this, evenly spaced stretches stand for all
_USUAL_STEP = 0.25  # how far a step's duration may be from the usual


@dataclass(frozen=True, eq=False)
class Tagged:
    """The tagged animals' rows, in fitting order. `row`, `is_real` and `begins` are [steps, stretches]."""

    scene: Scene
    chart: Chart
    place: np.ndarray  # [rows] complex, and NaN with no position
    move: np.ndarray  # [rows] to the next row, and NaN unless that is one usual step later
    animal: np.ndarray  # [rows]
    row: np.ndarray  # a short stretch repeats its last
    is_real: np.ndarray  # False on those repeats
    begins: np.ndarray  # whether the hidden chain starts afresh

    @classmethod
    def of(cls, scene: Scene, data: Dataset) -> "Tagged":
        space = scene.sources.space
        is_placed = ~np.isnan(scene.points).any(1)
        embedded = space.embed(scene.points[is_placed])
        chart = Chart.around(space, embedded)
        place = np.full(len(scene), complex(np.nan, np.nan))
        place[is_placed] = chart.place(embedded)
        steps = scene.steps
        is_usual = np.abs((steps.times[2] - steps.times[1]) / max(steps.usual, 1) - 1) < _USUAL_STEP
        move = np.full_like(place, np.nan)
        chords = chart.vector(space.embed(steps.points[2]) - space.embed(steps.points[1]))
        move[scene.known[is_usual]] = chords[is_usual]
        row, is_real = _stretches(data.timeline.sequence, data.timeline.animal, is_placed)
        begins = np.isin(row, data.tracks.starts)
        begins[0] = True
        return cls(scene, chart, place, move, data.timeline.animal, row, is_real, begins)

    @cached_property
    def is_placed(self) -> np.ndarray:
        return ~np.isnan(self.place)

    @cached_property
    def last_move(self) -> np.ndarray:
        """The move into each row, and 0 if there is none, as [rows]."""
        return np.nan_to_num(np.roll(self.move, 1))

    @cached_property
    def mean_place(self) -> np.ndarray:
        """Each animal's mean position, as [animals]."""
        return self._by_animal(self.place.real) + 1j * self._by_animal(self.place.imag)

    @cached_property
    def from_mean_km(self) -> np.ndarray:
        """How far each row is from its animal's mean position, as [rows]."""
        return np.abs(self.place - self.mean_place[self.animal])

    @cached_property
    def range_km(self) -> np.ndarray:
        """Each animal's root mean square distance from its mean position, as [animals]."""
        return np.sqrt(self._by_animal(self.from_mean_km**2)).clip(min=1e-4)

    @cached_property
    def grid(self) -> Grid:
        return Grid.over(self.place[self.is_placed])

    @property
    def start(self) -> np.ndarray:
        """The first position of each stretch, as [stretches]."""
        return self.place[np.take_along_axis(self.row, self.is_placed[self.row].argmax(0)[None], 0)[0]]

    def _by_animal(self, values: np.ndarray) -> np.ndarray:
        return pd.Series(values).groupby(self.animal).mean().fillna(0).to_numpy()


def _stretches(sequence: np.ndarray, animal: np.ndarray, is_placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    records = np.split(sequence, np.flatnonzero(np.diff(animal[sequence])) + 1)
    parts = [part for rows in records for part in np.array_split(rows, -(-len(rows) // _LONGEST_STRETCH))]
    parts = [part for part in parts if is_placed[part].any()]
    longest = max(map(len, parts))
    kept = np.linspace(0, len(parts) - 1, min(len(parts), _MOST_CELLS // longest)).round().astype(int)
    row = np.column_stack([np.pad(parts[k], (0, longest - len(parts[k])), mode="edge") for k in kept])
    return row, np.arange(longest)[:, None] < [len(parts[k]) for k in kept]
