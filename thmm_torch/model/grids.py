"""The values that a response is searched or summed over. They depend on the design alone, and are saved with a fit."""

from dataclasses import dataclass, replace

import numpy as np

from thmm_torch.data.exposure import Exposure

# Every duration up to this many rows is a candidate, and each longer one is this many times the one before.
_EVERY_DURATION_UP_TO = 16
_DURATION_RATIO = 1.12
_LONGEST_DURATION = 1000
# A test repeats its search hundreds of times, and a duration that is out by half still shows a response.
_TEST_DURATION_RATIO = 2.5
# Each cell costs one pass over the data. Forty are 0.1 to 0.2 apart in log distance.
_MOST_EDGES = 40
_EDGES_IN_ALL_GROUPS = 48
_FEWEST_EDGES = 6


@dataclass(frozen=True)
class Grids:
    durations: list[int]  # in rows, rising from 0
    edges: list[list[float]]  # [G, cells - 1] exposures between the cells of the animals' thresholds, falling
    levels: list[list[float]]  # [G, cells - 1] a threshold inside the cell under each edge

    @classmethod
    def learn(cls, exposure: Exposure, floor: np.ndarray, rows_of_animal: np.ndarray) -> "Grids":
        count = int(np.clip(_EDGES_IN_ALL_GROUPS // len(floor), _FEWEST_EDGES, _MOST_EDGES))
        cells = [_cells(exposure.value[exposure.group == g], max(least, 0.0), count) for g, least in enumerate(floor)]
        most = max(len(edges) for edges, _ in cells)

        def padded(values: np.ndarray) -> list[float]:
            return np.pad(values, (0, most - len(values)), "edge").tolist()

        edges = [padded(of_group) for of_group, _ in cells]
        levels = [padded(of_group) for _, of_group in cells]
        return replace(cls.of_durations(rows_of_animal), edges=edges, levels=levels)

    @classmethod
    def of_durations(cls, rows_of_animal: np.ndarray) -> "Grids":
        """List durations up to half of a long record, so that rows are left in which to see the recovery."""
        return cls(_durations(int(np.clip(np.quantile(rows_of_animal, 0.9) // 2, 1, _LONGEST_DURATION))), [], [])

    def for_tests(self) -> "Grids":
        kept = [0]
        for duration in self.durations:
            if duration >= max(2, _TEST_DURATION_RATIO * kept[-1]):
                kept.append(duration)
        return replace(self, durations=kept if len(kept) > 1 else self.durations)


def _durations(longest: int) -> list[int]:
    durations = list(range(min(longest, _EVERY_DURATION_UP_TO) + 1))
    while durations[-1] < longest:
        durations.append(min(round(durations[-1] * _DURATION_RATIO), longest))
    return durations


def _cells(values: np.ndarray, floor: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose the edges of one group's cells, and a level within each.

    Edges lie at the data's own values, closer in rank towards both ends. With few values, the cells are exact.
    """
    distinct = np.unique(values[values > floor])[::-1] if (values > floor).any() else np.array([floor + 1.0])
    ranks = np.unique(np.round((len(distinct) - 1) * np.sin(np.linspace(0, np.pi / 2, count)) ** 2).astype(int))
    ranks = np.arange(len(distinct)) if len(distinct) <= count else ranks
    middle = (ranks + np.append(ranks[1:], len(distinct))) // 2
    return distinct[ranks], (distinct[middle] + np.append(distinct[1:], floor)[middle]) / 2
