"""What lies under the tracks on a map: the sources, the land, and the zone within the threshold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from scipy.spatial import KDTree

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.extras import require
from thmm_torch.geometry.areas import Areas
from thmm_torch.geometry.arrays import ranges
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.space import Earth, Space
from thmm_torch.report.plots import canvas
from thmm_torch.report.plots.canvas import INK, TINT
from thmm_torch.wording import number

_LAND, _COAST = "#E4E0D0", "#A9A48E"
_WIDTH_TO_HEIGHT, _MARGIN = 1.4, 0.06
_CELLS = 280  # across the grid on which the zone is found
_MOST_LEGS, _MOST_PIECES = 60_000, 1_000_000
_AT_ONCE = 500_000  # vertices, so that millions need little memory
_FEW_LEGS = 500  # more than these are drawn fainter


@dataclass(frozen=True, eq=False)
class Scenery:
    space: Space
    corners: np.ndarray  # [2, 2] the south-west and north-east of the view
    legs: np.ndarray  # [legs, 2, 2] the ends of the sources' edges and routes; a point has both the same
    land: Areas | None
    areas: Areas | None  # the sources that are polygons
    zone_km: float  # NaN with no detected threshold
    zone_name: str

    @classmethod
    def around(cls, fit: FittedModel, east: np.ndarray, north: np.ndarray, aspect: float) -> "Scenery":
        """The view holds these positions. A unit north is `aspect` times as long as a unit east."""
        assert fit.surroundings is not None
        sources, threshold = fit.surroundings.scene.sources, fit.scale.threshold
        corners = view_around(east, north, aspect)
        centre = corners.mean(0)
        reach = np.ptp(corners, axis=0)
        legs = np.concatenate([legs_near(sources.space, *chain, centre, reach) for chain in chains_of(sources)])
        widest = fit.thresholds["estimate"][fit.thresholds["detected"]].max()
        name = threshold.phrase(number(widest)).removeprefix("when ")
        areas = sources.fixed.areas if sources.fixed else None
        return cls(sources.space, corners, legs, sources.land, areas, widest / fit.surroundings.units_a_km, name)

    @property
    def legend(self) -> dict[str, Artist]:
        keys: dict[str, Artist] = {}
        if len(self.legs):
            keys["sources"] = canvas.key(INK, marker="^", ms=4) if self._is_point.all() else canvas.key(INK, lw=0.8)
        if len(self.legs) and np.isfinite(self.zone_km):
            keys[self.zone_name] = Patch(color=TINT)
        if self.land:
            keys["land"] = land_key()
        return keys

    @property
    def _is_point(self) -> np.ndarray:
        return (self.legs[:, 0] == self.legs[:, 1]).all(1)

    def draw(self, axes: Axes) -> None:
        if len(self.legs) and np.isfinite(self.zone_km):
            east, north = np.meshgrid(*np.linspace(self.corners[0], self.corners[1], _CELLS).T)
            distances = self._distances(np.column_stack([east.ravel(), north.ravel()])).reshape(east.shape)
            axes.contourf(east, north, distances, [-1, self.zone_km], colors=[TINT], zorder=0.1).set_label("zone")
        if self.land:
            draw_land(axes, self.space, self.land, self.corners)
        lines, points = self.legs[~self._is_point], self.legs[self._is_point, 0]
        is_busy = len(self.legs) > _FEW_LEGS
        shared: dict[str, Any] = {"color": INK, "rasterized": is_busy, "label": "sources"}
        broken = np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        axes.plot(*broken.T, lw=0.6 if is_busy else 1.2, alpha=0.7, zorder=3, **shared)
        axes.plot(*points.T, ls="", marker="^", ms=1.5 if is_busy else 6, zorder=3, **shared)
        axes.set(xlim=self.corners[:, 0], ylim=self.corners[:, 1])

    def _distances(self, places: np.ndarray) -> np.ndarray:
        """Measure in km to points a cell apart along the legs. Far outside the zone, they are cut short."""
        spans = self.legs[:, 1] - self.legs[:, 0]
        cells = (np.abs(spans) / np.ptp(self.corners, axis=0)).max(1).clip(max=4) * _CELLS
        pieces = np.ceil(cells / max(1, cells.sum() / _MOST_PIECES)).astype(np.int64) + 1
        leg, piece = ranges(0, pieces)
        along = piece / (pieces[leg] - 1).clip(min=1)
        tree = KDTree(self.space.embed(self.legs[leg, 0] + along[:, None] * spans[leg]))
        distances = tree.query(self.space.embed(places), distance_upper_bound=2 * self.zone_km)[0]
        if self.areas:
            distances[self.areas.containing(places)[0]] = 0
        return distances.clip(max=2 * self.zone_km)


def view_around(east: np.ndarray, north: np.ndarray, aspect: float) -> np.ndarray:
    """Return the corners [2, 2] of a view of these positions. A unit north is `aspect` times as long as a unit east."""
    centre = np.array([east.min() + east.max(), north.min() + north.max()]) / 2
    width = max(np.ptp(east), _WIDTH_TO_HEIGHT * aspect * np.ptp(north), 1e-3)
    half = (0.5 + _MARGIN) * width * np.array([1, 1 / (_WIDTH_TO_HEIGHT * aspect)])
    return np.array([centre - half, centre + half])


def land_key() -> Patch:
    return Patch(facecolor=_LAND, edgecolor=_COAST)


def draw_land(axes: Axes, space: Space, land: Areas, corners: np.ndarray) -> None:
    shapely = require("shapely", "geo")
    polygons, paths = shapely.get_parts(shapely.from_wkb(land.wkb.tobytes())), []
    margin = np.ptp(corners, axis=0) * np.array([[-_MARGIN], [_MARGIN]])
    for turn in (-360, 0, 360) if isinstance(space, Earth) else (0,):
        shift = np.array([turn, 0])
        inside = shapely.get_parts(shapely.clip_by_rect(polygons, *(corners + margin - shift).ravel()))
        # In normal form, holes wind against their shell, and so stay unfilled.
        rings = shapely.get_rings(shapely.normalize(inside))
        paths += [Path(shapely.get_coordinates(ring) + shift, closed=True) for ring in rings]
    style = {"facecolor": _LAND, "edgecolor": _COAST, "lw": 0.5, "rasterized": True}
    axes.add_artist(PathPatch(Path.make_compound_path(*paths), zorder=0.2, label="land", **style))


def chains_of(sources: Sources) -> list[tuple[np.ndarray, np.ndarray]]:
    """List the vertices of the fixed and of the moving sources, with whether each is joined to the next."""
    chains = [(sources.fixed.outline.points, sources.fixed.outline.joined)] if sources.fixed else []
    return chains + ([(sources.reports.points, sources.reports.linked)] if sources.reports else [])


def beside(longitude: Any, centre: Any) -> Any:
    """Add the whole turns that bring a longitude within 180 degrees of the centre."""
    return longitude - 360 * np.round((longitude - centre) / 360)


def legs_near(
    space: Space, points: np.ndarray, joined: np.ndarray, centre: np.ndarray, reach: np.ndarray, most: int = _MOST_LEGS
) -> np.ndarray:
    """[legs, 2, 2] some of those within reach of the centre, from vertices that may each be joined to the next."""

    def legs_from(first: np.ndarray) -> np.ndarray:
        legs = points[np.column_stack([first, first + joined[first]])]
        if isinstance(space, Earth):
            legs[:, 0, 0] = beside(legs[:, 0, 0], centre[0])
            legs[:, 1, 0] = beside(legs[:, 1, 0], legs[:, 0, 0])
        return legs

    begins_a_leg = joined | ~np.roll(joined, 1)
    for start in range(0, len(points), _AT_ONCE):
        first = start + np.flatnonzero(begins_a_leg[start : start + _AT_ONCE])
        ends = legs_from(first).swapaxes(0, 1)
        begins_a_leg[first] = ((np.minimum(*ends) < centre + reach) & (np.maximum(*ends) > centre - reach)).all(1)
    near = np.flatnonzero(begins_a_leg)
    return legs_from(near[canvas.evenly(len(near), most)])
