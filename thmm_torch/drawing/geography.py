"""What all maps share: the view, the land, the sources' legs and a scale bar."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from thmm_torch.drawing import canvas
from thmm_torch.drawing.canvas import INK
from thmm_torch.extras import require
from thmm_torch.geometry.areas import Areas
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.space import Earth, Space
from thmm_torch.wording import Unit

_LAND = "#E4E0D0"
_COAST = "#A9A48E"
_WIDTH_TO_HEIGHT = 1.4
_MARGIN = 0.06
_MOST_LEGS = 60_000
_AT_ONCE = 500_000  # vertices, so that millions need little memory
_LONGEST_BAR = 0.25  # of the view's width


def draw_scale_bar(axes: Axes, space: Space, corners: np.ndarray) -> None:
    """Draw a round distance in the lower left corner of a view. On the Earth it is true at its own latitude."""
    size = np.ptp(corners, axis=0)
    start = corners[0] + 0.035 * size
    room = np.array([_LONGEST_BAR * size[0], 0])
    # A short piece is measured, since a long geodesic leaves the parallel.
    room_km = 100 * space.measure(start[None], start[None] + room / 100)[0].item()
    if not room_km > 0:  # the view reaches beyond a pole
        return
    power = 10 ** np.floor(np.log10(room_km))
    km = max(digit * power for digit in (1, 2, 5) if digit * power <= room_km)
    ends = np.array([start, start + room * km / room_km])
    axes.plot(*ends.T, color=INK, lw=2.5, solid_capstyle="butt", zorder=6, label="scale")
    unit = Unit.suiting(km, "km")
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    place: dict[str, Any] = {"xytext": (0, 5), "textcoords": "offset points", "ha": "center", "zorder": 6}
    axes.annotate(f"{km * unit.factor:g} {unit.name}", ends.mean(0), size=8, bbox=backing, **place)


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
    polygons = shapely.get_parts(shapely.from_wkb(land.wkb.tobytes()))
    paths = []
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
    """Pick legs [legs, 2, 2] within reach of the centre, from vertices that may each be joined to the next."""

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
