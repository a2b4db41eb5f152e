"""Plans on the page."""

from functools import partial
from typing import Any

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.forecast.cells import CostMap
from thmm_torch.forecast.forecaster import MOVING, Forecaster
from thmm_torch.report.blocks import Block, Cells
from thmm_torch.report.figures import drawn
from thmm_torch.report.plots import forecasts as plots


def plan_blocks(fit: FittedModel, plans: Any, animals: str) -> list[Block]:
    """Show plans as a table, a plot and a map, with the check of the simulated animals."""

    forecaster = Forecaster.of(fit)
    table = forecaster.compare(plans, animals)
    animals = table.attrs["animals"]
    how = "simulated as they move and flee" if animals == MOVING else "held on their real tracks"
    caption = (
        f"Hours a day in each state under each plan, and the change from today with its 95% confidence interval. The "
        f"animals were {how}."
    )
    shown = table.assign(state=[fit.state_labels[state - 1] for state in table["state"]])
    formats = dict.fromkeys(["change", "lower", "upper"], "{:+.2f}".format) | {"hours a day": "{:.2f}".format}
    cells = Cells.of(shown.rename(columns={"hours_a_day": "hours a day"}), formats)
    cost_map = CostMap.of(forecaster, plans, None, None, animals)
    blocks = [
        Block("What each plan would change", caption, table.attrs["warnings"], cells=cells),
        drawn("The plans side by side", "A line is a 95% confidence interval.", [partial(plots.plans, fit, table)]),
        drawn(
            "Where time is lost", "In hatched areas no animal was tracked.", [partial(plots.draw_cells, fit, cost_map)]
        ),
    ]
    if forecaster.flight:
        caption = (
            "Simulated animals under today's sources, beside the real ones. Exposure is the mean chance of a response "
            "in a time step. A drift over 1 means that the animals keep to no home range."
        )
        blocks.append(Block("Are simulated animals like the real ones?", caption, cells=Cells.of(forecaster.check())))
    return blocks
