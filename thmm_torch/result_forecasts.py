"""What a finished fit says of plans. These are methods of `Result`."""

import os
from typing import Any

import pandas as pd

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.forecast.cells import LAYERS, CostMap
from thmm_torch.forecast.forecaster import Forecaster, warn_again
from thmm_torch.forecast.recovery import recovery
from thmm_torch.options import check_path
from thmm_torch.reading.writing import atomic_write

MAP_ENDINGS = (*LAYERS, ".png", ".svg", ".pdf")


class Forecasts:
    """The methods of `Result` that concern plans."""

    view: FittedModel

    def compare(self, plans: Any, animals: str = "auto") -> pd.DataFrame:
        """Forecast how each plan would change the time spent in each state, with a 95% confidence interval.

        Args:
            plans: By name, each `Plan` or a mapping of its options; or a YAML file of those.
            animals: "moving" simulates the fitted animals as they range and flee, and "held" keeps them on their real
                tracks. "auto" sets them moving if they pass `check_movement`, and else warns and holds them.

        Returns:
            A row for each `plan` and `state`: its `hours_a_day` under the plan, the `change` from today, and the
            `lower` and `upper` limits of that change. `attrs["animals"]` says which animals were used.

        Raises:
            InputError: If the fit cannot answer a plan, as for a speed limit where the radius ignores speed.

        Examples:
            >>> result.compare({"slow": thmm.Plan(max_knots=10), "more": thmm.Plan(traffic=1.3)})
        """
        return warn_again(Forecaster.of(self.view).compare(plans, animals))

    def check_movement(self) -> pd.DataFrame:
        """Set the animals that `compare` simulates, under today's sources, beside the real ones.

        Returns:
            A row for each `measure`: its `real` and `simulated` values, and whether it `passes`.
        """
        return Forecaster.of(self.view).check()

    def recovery(self, zone: str | None = None) -> pd.DataFrame:
        """Find the mean time to resume each state, for an animal that an encounter has left in another.

        Args:
            zone: Whose encounters, if zones differ in how long they linger. By default, all that were seen.

        Returns:
            A row a `state`: the `minutes` from the last exposed row, with `lower` and `upper` 95% limits.
        """
        return recovery(self.view, zone)

    def map(
        self,
        path: str | os.PathLike | None = None,
        cell_km: float | None = None,
        *,
        plans: Any = None,
        state: int | None = None,
        animals: str = "auto",
    ) -> pd.DataFrame:
        """Map the hours a day that an animal loses, by the cell in which it is disturbed.

        Args:
            path: A layer to write (.gpkg or .geojson), or a picture (.png, .svg or .pdf).
            cell_km: The side of a cell. By default about 30 span the tracks.
            plans: As for `compare`. Each is mapped beside today.
            state: Whose loss to map, from 1. By default it is the one that loses most.
            animals: As for `compare`.

        Returns:
            A row a cell: its middle, its real `fixes`, whether it was `tracked` at all, `lost_today`, and `lost_` with
            each plan's name. Over all cells, each of those sums to the whole cost.

        Examples:
            >>> result.map("cost.gpkg", cell_km=1, plans={"lane": thmm.Plan(shift_km=(0, -5))})
        """
        file = None if path is None else check_path("The map's path", path, MAP_ENDINGS)
        cells = CostMap.of(Forecaster.of(self.view), plans, cell_km, state, animals)
        if file and file.suffix.lower() in LAYERS:
            cells.write(file)
        elif file:
            from thmm_torch.report.plots.forecasts import draw_cells

            with atomic_write(file) as temporary:
                draw_cells(self.view, cells).savefig(temporary, dpi=200)
        return warn_again(cells.table)
