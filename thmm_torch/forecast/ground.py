"""A flat map of the study area, on which animals are simulated, and grids over it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from thmm_torch.geometry.space import Earth, Space

_EARTH_RADIUS_KM = 6371.0
_CELLS = 384  # across a grid
_MARGIN = 0.35  # of the tracks' extent, on each side


@dataclass(frozen=True, eq=False)
class Chart:
    """The plane that touches the ground in the middle of the tracks. A place on it is km east + i km north."""

    space: Space
    origin: np.ndarray  # [3] embedded
    axes: np.ndarray  # [3, 3] east, north and up

    @classmethod
    def around(cls, space: Space, embedded: np.ndarray) -> "Chart":
        origin = space.lift(embedded.mean(0, keepdims=True))
        return cls(space, origin[0], space.frames(origin)[0])

    def place(self, embedded: np.ndarray) -> np.ndarray:
        return self.vector(embedded - self.origin)

    def vector(self, move: np.ndarray) -> np.ndarray:
        return move @ self.axes[0] + 1j * (move @ self.axes[1])

    def embedded(self, places: np.ndarray) -> np.ndarray:
        """Put places [n] back on the ground, [n, 3]."""
        drop = np.zeros(len(places))
        if isinstance(self.space, Earth):
            drop = _EARTH_RADIUS_KM - np.sqrt((_EARTH_RADIUS_KM**2 - np.abs(places) ** 2).clip(min=0))
        return self.space.lift(self.origin + np.column_stack([places.real, places.imag, -drop]) @ self.axes)

    def points(self, places: np.ndarray) -> np.ndarray:
        """Give places [n] in the sources' own coordinates, [n, 2]."""
        return self.space.surface(self.embedded(places))


@dataclass(frozen=True)
class Grid:
    """Square cells over the tracks and a margin. A place beyond them counts as in the nearest."""

    corner: complex  # the south-west
    cell_km: float

    @classmethod
    def over(cls, places: np.ndarray) -> "Grid":
        middle = complex(places.real.min() + places.real.max(), places.imag.min() + places.imag.max()) / 2
        width = (1 + 2 * _MARGIN) * max(np.ptp(places.real), np.ptp(places.imag), 1e-3)
        return cls(middle - width / 2 * (1 + 1j), float(width) / _CELLS)

    def middles(self) -> np.ndarray:
        east, north = np.divmod(np.arange(_CELLS**2), _CELLS)
        return self.corner + self.cell_km * (east + 0.5 + 1j * (north + 0.5))

    def cell(self, places: Tensor) -> Tensor:
        """Number the cells of places [2, ...]."""
        east = ((places[0] - self.corner.real) / self.cell_km).clamp(0, _CELLS - 1).long()
        north = ((places[1] - self.corner.imag) / self.cell_km).clamp(0, _CELLS - 1).long()
        return east * _CELLS + north


@dataclass(frozen=True, eq=False)
class Land:
    grid: Grid
    is_land: Tensor  # [cells]

    def crossed(self, start: Tensor, move: Tensor, looks: int) -> Tensor:
        """Mark the moves [2, ...] that are on land at any of so many evenly spaced points, the last at their end."""
        shares = torch.arange(1, looks + 1, device=move.device) / looks
        return self.is_land[self.grid.cell(start[..., None] + move[..., None] * shares)].any(-1)


def as_tensor(places: np.ndarray, device: torch.device) -> Tensor:
    """Put complex places [...] on a device as [2, ...]. Single precision holds 10 cm at 1,000 km."""
    return torch.from_numpy(np.stack([places.real, places.imag]).astype(np.float32)).to(device)


def as_places(tensor: Tensor) -> np.ndarray:
    east, north = tensor.cpu().numpy()
    return east + 1j * north


def dot(one: Tensor, other: Tensor) -> Tensor:
    """Multiply vectors [2, ...]."""
    return torch.addcmul(one[0] * other[0], one[1], other[1])


def unit(vectors: Tensor) -> Tensor:
    """Scale vectors [2, ...] to a length of 1, or leave them at 0."""
    return vectors * (dot(vectors, vectors) + 1e-20).rsqrt()
