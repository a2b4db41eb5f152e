"""Geometry on the Earth's ellipsoid, or on a plane whose place on the Earth is not known. Lengths are km."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj

from thmm_torch.geometry.backend import HOST, Array, Backend

_WGS84 = pyproj.Geod(ellps="WGS84")
_EQUATOR_KM = _WGS84.a / 1000
_POLE_KM = _WGS84.b / 1000
_MEAN_RADIUS_KM = 6371.0


@dataclass(frozen=True)
class Earth:
    """The WGS84 ellipsoid. Points are [n, 2] arrays of longitude and latitude."""

    axes = ("lon", "lat")

    def measure(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each geodesic's length, and its bearings on leaving and arriving, in radians clockwise from north."""
        leaving, back, metres = _WGS84.inv(*lon_and_lat(start), *lon_and_lat(end))
        return np.asarray(metres) / 1000, np.radians(leaving), np.radians(back) + np.pi

    def between(self, start: np.ndarray, end: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        points = np.where((fraction == 1)[:, None], end, start)
        inner = (fraction > 0) & (fraction < 1) & (start != end).any(axis=1)
        origin = lon_and_lat(start[inner])
        bearing, _, metres = _WGS84.inv(*origin, *lon_and_lat(end[inner]))
        lon, lat, _ = _WGS84.fwd(*origin, bearing, _vector(metres * fraction[inner]))
        points[inner] = np.column_stack([lon, lat])
        return points

    def travel(self, start: np.ndarray, bearing: np.ndarray, length: np.ndarray) -> np.ndarray:
        """Return the ends of the geodesics that leave at these bearings."""
        lon, lat, _ = _WGS84.fwd(*lon_and_lat(start), _vector(np.degrees(bearing)), _vector(1000 * length))
        return np.column_stack([lon, lat])

    def embed(self, points: np.ndarray) -> np.ndarray:
        """Return Earth-centred coordinates [n, 3], which know no date line and no pole."""
        lon, lat = np.radians(points.T)
        normal = _EQUATOR_KM / np.sqrt(1 - _WGS84.es * np.sin(lat) ** 2)
        ring = normal * np.cos(lat)
        return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), normal * (1 - _WGS84.es) * np.sin(lat)])

    def surface(self, embedded: np.ndarray) -> np.ndarray:
        """Undo `embed`, for points at or near the surface."""
        x, y, z = embedded.T
        return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, (1 - _WGS84.es) * np.hypot(x, y))]))

    def lift(self, embedded: Array) -> Array:
        """Move places [..., 3] straight away from the centre, or towards it, until they lie on the surface."""
        x, y, z = (embedded[..., axis] for axis in range(3))
        return embedded / (((x * x + y * y) / _EQUATOR_KM**2 + z * z / _POLE_KM**2) ** 0.5)[..., None]

    def arc(self, chord: Array, xp: Backend = HOST) -> Array:
        """Return the length of the geodesic over a chord, to 2 cm at 100 km and 20 m at 1,000 km."""
        return 2 * _MEAN_RADIUS_KM * xp.arcsin((chord / (2 * _MEAN_RADIUS_KM)).clip(max=1))

    def sag(self, chord: np.ndarray) -> np.ndarray:
        """Bound the distance between two travellers, of whom one keeps to a chord and one to its geodesic."""
        return chord**2 / (3.9 * _MEAN_RADIUS_KM)

    def longest_rival(self, chord: np.ndarray) -> np.ndarray:
        """Bound the chords that may have a shorter geodesic than this one has, since the Earth is no sphere."""
        return chord * (1 + 0.01 * np.minimum(chord / _MEAN_RADIUS_KM, 2) ** 2)

    def frames(self, embedded: np.ndarray) -> np.ndarray:
        """Return the directions east, north and up at each place, as the rows of [n, 3, 3]."""
        lon, lat = np.radians(self.surface(embedded).T)
        east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros(len(lon))])
        up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return np.stack([east, np.cross(up, east), up], axis=1)


@dataclass(frozen=True)
class Plane:
    """A plane, with the methods of `Earth`. Points are [n, 2] arrays of easting and northing in the user's unit."""

    axes = ("x", "y")

    units: str

    @property
    def km_per_unit(self) -> float:
        return {"m": 0.001, "km": 1.0}[self.units]

    def measure(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        east, north = (end - start).T
        bearing = np.arctan2(east, north)
        return np.hypot(east, north) * self.km_per_unit, bearing, bearing

    def between(self, start: np.ndarray, end: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        return start + (end - start) * fraction[:, None]

    def travel(self, start: np.ndarray, bearing: np.ndarray, length: np.ndarray) -> np.ndarray:
        return start + np.column_stack([np.sin(bearing), np.cos(bearing)]) * length[:, None] / self.km_per_unit

    def embed(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([points * self.km_per_unit, np.zeros(len(points))])

    def surface(self, embedded: np.ndarray) -> np.ndarray:
        return embedded[:, :2] / self.km_per_unit

    def lift(self, embedded: Array) -> Array:
        return embedded

    def arc(self, chord: Array, xp: Backend = HOST) -> Array:
        return chord

    def sag(self, chord: np.ndarray) -> np.ndarray:
        return np.zeros_like(chord)

    def longest_rival(self, chord: np.ndarray) -> np.ndarray:
        return chord

    def frames(self, embedded: np.ndarray) -> np.ndarray:
        return np.tile(np.eye(3), (len(embedded), 1, 1))


Space = Earth | Plane


def steps_and_angles(space: Space, points: np.ndarray, tracks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the step that leaves each row, and the turn into it: in (-pi, pi], positive to the left, as in moveHMM."""
    step, angle = np.full((2, len(points)), np.nan)
    length, leaving, arriving = space.measure(points[:-1], points[1:])
    step[:-1] = np.where(tracks[:-1] == tracks[1:], length, np.nan)
    turn = _wrapped(arriving[:-1] - leaving[1:])
    turn[turn < -np.pi + 1e-9] = np.pi  # an about-turn has no side, whatever rounding says
    angle[1:-1] = np.where((step[:-2] > 0) & (step[1:-1] > 0), turn, np.nan)
    return step, angle


def headings_from(space: Space, places: np.ndarray, points: np.ndarray, following: np.ndarray) -> np.ndarray:
    """Return the turn from straight away from each place to the step that leaves its point. Positive is to the left."""
    away = space.measure(places, points)[2]
    step, leaving, _ = space.measure(points, following)
    return np.where(step > 0, _wrapped(away - leaving), np.nan)


def _wrapped(angles: np.ndarray) -> np.ndarray:
    """Bring angles into (-pi, pi]."""
    return np.pi - (np.pi - angles) % (2 * np.pi)


def lon_and_lat(points: np.ndarray) -> tuple[Any, Any]:
    return _vector(points[:, 0]), _vector(points[:, 1])


def _vector(values: np.ndarray) -> Any:
    """Make a list of an array of one element, which pyproj would take for a scalar, and NumPy warn of."""
    return values.tolist() if len(values) == 1 else values
