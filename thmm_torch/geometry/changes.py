"""Changes of the sources. Each is made by changing the animals the opposite way, so that one index serves all."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from thmm_torch.geometry.arrays import Record
from thmm_torch.geometry.backend import Array, Backend
from thmm_torch.geometry.windows import Windows


class Change(Record):
    """A change of the sources' times or places. This one changes nothing, but is measured by chords like the others."""

    def seen_by_sources(self, windows: Windows) -> Windows:
        """Return the windows that stand to the real sources as the real windows stand to the changed ones."""
        return replace(windows, points=None)

    def on_the_ground(self, places: np.ndarray) -> np.ndarray:
        """Return where the change puts embedded places [places, 3] of the real sources."""
        return places


@dataclass(frozen=True, eq=False)
class Move(Change):
    """Turns the layout about its pivot, and puts the pivot on the target. The land stays where it is."""

    pivot: np.ndarray  # [3], embedded
    target: np.ndarray  # [3]
    rotation: np.ndarray  # [3, 3], applied to rows of coordinates

    def seen_by_sources(self, windows: Windows) -> Windows:
        embedded = windows.space.lift((windows.embedded - self.target) @ self.rotation.T + self.pivot)
        return replace(windows, points=None, embedded=embedded)

    def on_the_ground(self, places: np.ndarray) -> np.ndarray:
        return (places - self.pivot) @ self.rotation + self.target


def on_the_ground(changes: Sequence[Change | None], places: Array, draw: Array, xp: Backend) -> Array:
    """Return where places [places, 3] of the real sources are put, each by the change of its `draw`."""
    moves = [change for change in changes if isinstance(change, Move)]
    if not moves:
        return places
    assert len(moves) == len(changes)
    pivot, target, rotation = (xp.take(xp.from_host(np.stack(x)), draw) for x in zip(*map(astuple, moves), strict=True))
    offset = places - pivot
    return target + sum(offset[:, axis, None] * rotation[:, axis] for axis in range(3))
