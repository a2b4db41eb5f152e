"""The time lost in each cell of a map, and that map as a layer for a GIS."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from thmm_torch.errors import InputError
from thmm_torch.extras import require
from thmm_torch.forecast import held
from thmm_torch.forecast.chain import Chain
from thmm_torch.forecast.forecaster import HELD, Forecaster, recorded_warnings
from thmm_torch.forecast.ground import Chart
from thmm_torch.forecast.plan import TODAY
from thmm_torch.geometry.sources import Sources
from thmm_torch.geometry.space import Earth
from thmm_torch.inference.decoding import decode
from thmm_torch.options import check_integer, check_number
from thmm_torch.reading.writing import atomic_write
from thmm_torch.wording import HOURS_A_DAY

LAYERS = (".gpkg", ".geojson")
LOST = "lost_"  # begins the name of each column of hours
_CELLS_ACROSS = 30  # by default
_ROUND_KM = np.outer(10.0 ** np.arange(-3, 4), [1, 2, 5]).ravel()
_CORNERS = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j, -1 - 1j]) / 2


@dataclass(frozen=True, eq=False)
class CostMap:
    """The time lost in each cell that a real or a simulated animal entered."""

    table: pd.DataFrame
    chart: Chart
    middles: np.ndarray  # [cells] complex
    cell_km: float
    state: int  # from 0

    @classmethod
    def of(
        cls, forecaster: Forecaster, plans: Any, cell_km: float | None, state: int | None, animals: str
    ) -> "CostMap":
        with recorded_warnings() as said:
            planned = {TODAY: forecaster.scene.sources} | forecaster.carry_out(plans)
            animals = forecaster.choose(animals)
        tagged = forecaster.tagged
        fit = forecaster.fit
        fixes = tagged.place[tagged.is_placed]
        if cell_km is None:
            wanted = max(np.ptp(fixes.real), np.ptp(fixes.imag), 1e-3) / _CELLS_ACROSS
            cell_km = float(_ROUND_KM[np.abs(np.log(_ROUND_KM / wanted)).argmin()])
        cell_km = check_number("cell_km", cell_km, 1e-3, ends=True)
        if state is None:
            state = int(fit.impact["estimate"].argmin()) + 1
        state = check_integer("state", state, 1, fit.settings.model.states) - 1

        places, changes = (_held if animals == HELD else _moving)(forecaster, list(planned.values()))
        hours = -HOURS_A_DAY * changes[..., state] / places[0].size
        is_placed = ~np.isnan(places)
        cells, cell = np.unique(np.round(np.append(fixes, places[is_placed]) / cell_km), return_inverse=True)
        plan = np.nonzero(is_placed)[0]
        lost = np.bincount(plan * len(cells) + cell[len(fixes) :], hours[is_placed], len(planned) * len(cells))
        counts = np.bincount(cell[: len(fixes)], minlength=len(cells))
        columns = dict(zip(tagged.chart.space.axes, tagged.chart.points(cells * cell_km).T, strict=True))
        columns |= {"fixes": counts, "tracked": counts > 0}
        columns |= {LOST + name: values for name, values in zip(planned, lost.reshape(len(planned), -1), strict=True)}
        table = pd.DataFrame(columns)
        note = f"Hours a day that an animal loses from {fit.state_labels[state]}, with the animals {animals}."
        table.attrs = {"animals": animals, "warnings": said, "notes": [note]}
        return cls(table, tagged.chart, cells * cell_km, cell_km, state)

    @property
    def plans(self) -> list[str]:
        """The plans' names, with today first."""
        return [name.removeprefix(LOST) for name in self.table if name.startswith(LOST)]

    def rings(self) -> np.ndarray:
        """Outline the cells [cells, 5, 2] in the sources' coordinates."""
        rings = self.chart.points((self.middles[:, None] + self.cell_km * _CORNERS).ravel()).reshape(-1, 5, 2)
        if isinstance(self.chart.space, Earth):  # a cell on the date line stays whole
            rings[..., 0] += 360 * np.round((rings[:, :1, 0] - rings[..., 0]) / 360)
        return rings

    def write(self, path: Path) -> None:
        with atomic_write(path) as temporary:
            (self._write_geopackage if path.suffix.lower() == ".gpkg" else self._write_geojson)(temporary)

    def _write_geojson(self, path: Path) -> None:
        features = [
            {"type": "Feature", "properties": cell, "geometry": {"type": "Polygon", "coordinates": [ring]}}
            for cell, ring in zip(self.table.to_dict("records"), self.rings().tolist(), strict=True)
        ]
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8")

    def _write_geopackage(self, path: Path) -> None:
        shapely = require("shapely", "geo")
        raw = require("pyogrio.raw", "geo")
        if len({name.lower() for name in self.table}) < self.table.shape[1]:
            raise InputError("A GeoPackage cannot tell apart names that differ only in case. Rename a plan.")
        shapes = shapely.to_wkb(shapely.polygons(self.rings()))
        columns = [self.table[name].to_numpy() for name in self.table]
        crs = "EPSG:4326" if isinstance(self.chart.space, Earth) else _plane_crs(self.chart.space.km_per_unit)
        raw.write(
            path, shapes, columns, list(self.table), layer="cost", driver="GPKG", geometry_type="Polygon", crs=crs
        )


def _plane_crs(km_per_unit: float) -> str:
    """Describe a plane whose place on the Earth is not known."""
    return f'LOCAL_CS["Study area",UNIT["{"kilometre" if km_per_unit == 1 else "metre"}",{1000 * km_per_unit:g}]]'


def _moving(forecaster: Forecaster, plans: list[Sources]) -> tuple[np.ndarray, np.ndarray]:
    """Return the places [plans, visits] of all rows, and the change [plans, visits, N] that each leads to."""
    outcome = forecaster.animals.simulate(plans, forecaster.animals.copies)
    is_real = forecaster.tagged.is_real
    # What follows from a fright, such as a slow recovery, goes to the place of that fright.
    step = np.arange(len(is_real))[:, None, None, None]
    last_fright = np.maximum.accumulate(step * (outcome.fright > 0), axis=0)
    blamed = np.take_along_axis(outcome.place, np.where(last_fright > 0, last_fright, step), 0)
    places = np.moveaxis(blamed, 1, 0)[:, is_real].reshape(len(plans), -1)
    return places.astype(complex), np.moveaxis(outcome.row_change, 1, 0)[:, is_real].reshape(*places.shape, -1)


def _held(forecaster: Forecaster, plans: list[Sources]) -> tuple[np.ndarray, np.ndarray]:
    """Return what `_moving` does, for animals that are held on their tracks."""
    fit = forecaster.fit
    tagged = forecaster.tagged
    problems = [fit.problem, *(held.problem_with(fit, sources) for sources in plans[1:])]
    nu = np.stack([decode(problem, fit.final).nu[tagged.row] for problem in problems], 1)
    chain = Chain.along(tagged, fit.problem, fit.final, fit.final.theta)
    changes = chain.held_changes(torch.from_numpy(nu).to(chain.gamma)).cpu().numpy()
    places = np.tile(tagged.place[tagged.row[tagged.is_real]], (len(plans), 1))
    return places, np.moveaxis(changes, 1, 0)[:, tagged.is_real]
