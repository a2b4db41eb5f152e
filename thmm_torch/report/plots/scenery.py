"""What a map shows beside the tracks: the land, the sources, and how far each kind of source acts."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.analysis.source_kinds import attribute_texts
from thmm_torch.data.zone_scale import scene_of
from thmm_torch.drawing import canvas, geography
from thmm_torch.drawing.canvas import ACCENT, INK
from thmm_torch.geometry.arrays import ranges
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.space import Earth, Space
from thmm_torch.report import words, zone_words

_CELLS = 280  # across the grid on which traffic is counted and ranges are outlined
_MOST_PIECES = 1_000_000
_FEW_LEGS = 500  # more fixed ones than these are drawn fainter
_TRAFFIC = LinearSegmentedColormap.from_list("traffic", ["#FFFFFF", "#4D4D4D"])
# Dark colours and dashes, so that ranges stay apart from the states, and from each other in grey print.
_RANGE_COLOURS = (ACCENT, "#332288", "#117733", "#CC3311", INK)
_RANGE_DASHES = ("-", (0, (5, 1)), (0, (2, 0.7)), (0, (6, 1, 1, 1)))
_MOST_RANGES = 10
_RINGS_APART = 40  # cells


class _Part(NamedTuple):
    """Some of the sources: those whose attribute has one of these values, or all if it is None."""

    sources: Sources
    attribute: str | None = None
    values: tuple[str, ...] = ()

    def has(self, feature: np.ndarray) -> np.ndarray:
        if self.attribute is None:
            return np.ones(len(feature), dtype=bool)
        return np.isin(attribute_texts(self.sources, self.attribute, feature), self.values)


class _Range(NamedTuple):
    name: str
    km: float
    part: _Part


@dataclass(frozen=True, eq=False)
class Scenery:
    sources: Sources
    corners: np.ndarray  # [2, 2] the south-west and north-east of the view
    ranges: list[_Range]

    @classmethod
    def around(cls, fit: FittedModel, corners: np.ndarray) -> "Scenery":
        assert fit.surroundings is not None
        return cls(fit.surroundings.scene.sources, corners, list(_ranges_of(fit))[:_MOST_RANGES])

    @property
    def space(self) -> Space:
        return self.sources.space

    @property
    def legend(self) -> dict[str, Artist]:
        keys: dict[str, Artist] = {}
        if self._traffic.any():
            keys["traffic (darker is busier)"] = Patch(color=_TRAFFIC(0.45))
        if len(self._fixed):
            style: dict[str, Any] = {"marker": "^", "ms": 5} if _are_points(self._fixed).all() else {"lw": 0.8}
            keys["fixed sources"] = canvas.key(INK, **style)
        if self.sources.land:
            keys["land"] = geography.land_key()
        for k, reach in enumerate(self.ranges):
            keys[reach.name] = canvas.key(_range_style(k)["color"], linestyle=_range_style(k)["linestyle"])
        return keys

    @property
    def notes(self) -> list[str]:
        if self.ranges and self._traffic.any():
            return ["A ring shows the range of one moving source, to scale, at a busy place on its routes."]
        return []

    def draw(self, axes: Axes) -> None:
        if self._traffic.any():
            # A square root lets quiet routes show beside a lane, and a cap keeps an anchorage from setting the scale.
            darkest = np.quantile(self._traffic[self._traffic > 0], 0.99)
            shades = np.sqrt(self._traffic / darkest).T
            style: dict[str, Any] = {"cmap": _TRAFFIC, "vmin": 0, "vmax": 1, "zorder": 0.1, "label": "traffic"}
            west, east, south, north = self.corners.T.ravel()
            axes.imshow(shades, origin="lower", extent=(west, east, south, north), interpolation="bilinear", **style)
        if self.sources.land:
            geography.draw_land(axes, self.space, self.sources.land, self.corners)
        for k, (reach, centre) in enumerate(zip(self.ranges, self._ring_centres(), strict=True)):
            self._draw_outline(axes, reach, _range_style(k))
            if centre is not None:
                self._draw_ring(axes, reach, centre, _range_style(k))
        self._draw_fixed(axes)

    @cached_property
    def _fixed(self) -> np.ndarray:
        return self._fixed_legs(_Part(self.sources))

    @cached_property
    def _traffic(self) -> np.ndarray:
        return self._density(_Part(self.sources))

    def _fixed_legs(self, part: _Part) -> np.ndarray:
        if not (fixed := part.sources.fixed):
            return np.empty((0, 2, 2))
        return self._legs(fixed.outline.points, fixed.outline.joined, part.has(fixed.outline.feature))

    def _legs(self, points: np.ndarray, joined: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
        """Find the legs [legs, 2, 2] in and near the view, between the vertices that are kept."""
        if not is_kept.all():
            joined = (joined & np.roll(is_kept, -1))[is_kept]
            points = points[is_kept]
        return geography.legs_near(self.space, points, joined, self.corners.mean(0), np.ptp(self.corners, axis=0))

    def _along(self, legs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cut legs into pieces within a cell. Give their middles [pieces, 2], and their lengths in cells."""
        spans = legs[:, 1] - legs[:, 0]
        cells = np.hypot(*(spans / np.ptp(self.corners, axis=0)).T) * _CELLS
        pieces = cells.clip(max=4 * _CELLS)
        pieces = np.ceil(2 * pieces / max(1, 2 * pieces.sum() / _MOST_PIECES)).astype(np.int64).clip(min=1)
        leg, piece = ranges(0, pieces)
        middles = legs[leg, 0] + ((piece + 0.5) / pieces[leg])[:, None] * spans[leg]
        return middles, (cells / pieces)[leg]

    def _density(self, part: _Part) -> np.ndarray:
        """Sum the distance that moving sources travel in each cell [east, north]. A lone report counts as one."""
        if not (reports := part.sources.reports):
            return np.zeros((_CELLS, _CELLS))
        is_kept = part.has(len(part.sources.fixed or ()) + np.arange(len(reports)))
        middles, lengths = self._along(self._legs(reports.points, reports.linked, is_kept))
        weights = np.where(lengths > 0, lengths, 1)
        counts = np.histogram2d(middles[:, 0], middles[:, 1], _CELLS, self.corners.T, weights=weights)[0]
        return gaussian_filter(counts, 1.2)

    def _draw_fixed(self, axes: Axes) -> None:
        is_point = _are_points(self._fixed)
        is_busy = len(self._fixed) > _FEW_LEGS
        shared: dict[str, Any] = {"color": INK, "rasterized": is_busy, "label": "sources", "zorder": 3}
        broken = np.pad(self._fixed[~is_point], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        axes.plot(*broken.T, lw=0.5 if is_busy else 1.2, alpha=0.7, **shared)
        axes.plot(*self._fixed[is_point, 0].T, ls="", marker="^", ms=1.5 if is_busy else 7, **shared)

    def _draw_outline(self, axes: Axes, reach: _Range, style: dict[str, Any]) -> None:
        """Outline all the ground that is within range of the fixed sources."""
        legs = self._fixed_legs(reach.part)
        if not len(legs):
            return
        east, north = np.meshgrid(*np.linspace(self.corners[0], self.corners[1], _CELLS).T)
        places = np.column_stack([east.ravel(), north.ravel()])
        tree = KDTree(self.space.embed(self._along(legs)[0]))
        km = tree.query(self.space.embed(places), distance_upper_bound=2 * reach.km)[0].clip(max=2 * reach.km)
        areas = reach.part.sources.fixed.areas if reach.part.sources.fixed else None
        if areas:
            inside, feature = areas.containing(places)
            km[inside[reach.part.has(feature)]] = 0
        km = km.reshape(east.shape)
        tint = axes.contourf(east, north, km, [-1, reach.km], colors=[style["color"]], alpha=0.07, zorder=0.3)
        tint.set_label("zone")
        if km.min() < reach.km < km.max():
            lines = {"colors": [style["color"]], "linestyles": [style["linestyle"]], "linewidths": style["lw"]}
            axes.contour(east, north, km, [reach.km], zorder=4, **lines)

    def _ring_centres(self) -> Iterator[np.ndarray | None]:
        """Place each range's ring where its sources are busy, near the middle of the view and apart from the others."""
        cells = np.moveaxis(np.indices((_CELLS, _CELLS)), 0, -1)  # [east, north, 2]

        def nearness(cell: Any, spread: float) -> np.ndarray:
            return np.exp(-(((cells - cell) / spread) ** 2).sum(-1))

        preference = nearness(_CELLS / 2, _CELLS / 3.5)
        for reach in self.ranges:
            density = self._density(reach.part)
            if not density.any():
                yield None
                continue
            cell = cells.reshape(-1, 2)[(gaussian_filter(density, 3) * preference).argmax()]
            preference = preference * (1 - nearness(cell, _RINGS_APART))
            yield self.corners[0] + (cell + 0.5) / _CELLS * np.ptp(self.corners, axis=0)

    def _draw_ring(self, axes: Axes, reach: _Range, centre: np.ndarray, style: dict[str, Any]) -> None:
        bearings = np.linspace(0, 2 * np.pi, 121)
        ring = self.space.travel(np.tile(centre, (len(bearings), 1)), bearings, np.full(len(bearings), reach.km))
        if isinstance(self.space, Earth):
            ring[:, 0] = geography.beside(ring[:, 0], centre[0])
        axes.plot(*ring.T, color="white", lw=3.4, zorder=3.9)
        axes.plot(*ring.T, zorder=4, label=reach.name, **style)
        axes.plot(*centre, marker="o", ms=4.5, color=style["color"], markeredgecolor="white", zorder=4)


def _are_points(legs: np.ndarray) -> np.ndarray:
    return (legs[:, 0] == legs[:, 1]).all(1)


def _range_style(place: int) -> dict[str, Any]:
    colour = _RANGE_COLOURS[place % len(_RANGE_COLOURS)]
    return {"color": colour, "linestyle": _RANGE_DASHES[place % len(_RANGE_DASHES)], "lw": 1.6}


def _ranges_of(fit: FittedModel) -> Iterator[_Range]:
    """List the detected ranges: one for each group or zone, or for each kind of source in a zone."""
    surroundings = fit.surroundings
    assert surroundings is not None
    unit = words.exposure_unit(fit)

    def named(name: str, estimate: float, part: _Part) -> _Range:
        label = f"{canvas.short(name, 26) or 'range'}: {unit.amount(estimate)}"
        return _Range(label, estimate / surroundings.units_a_km, part)

    sources = surroundings.scene.sources
    attribute = surroundings.by and sources.find_attribute(surroundings.by.removeprefix("closest_"))
    for group, row in enumerate(fit.thresholds.itertuples()):
        if not row.detected:
            continue
        if not fit.zones:
            yield named(words.group_name(fit, row.group), row.estimate, _Part(sources, attribute, (row.group,)))
            continue
        own = scene_of(fit.zones[group].zone, surroundings.scene).sources
        kinds = zone_words.kinds(fit, group)
        for kind in kinds:
            yield named(zone_words.kind_name(fit, kind), kind.radius[0], _Part(own, kind.attribute, (*kind.values,)))
        if not kinds:
            yield named(words.group_name(fit, row.group), row.estimate, _Part(own))
