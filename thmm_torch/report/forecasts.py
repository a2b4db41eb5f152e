"""Plans on the page."""

from contextlib import suppress
from functools import partial
from typing import Any

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.errors import InputError
from thmm_torch.forecast.cells import CostMap
from thmm_torch.forecast.forecaster import MOVING, Forecaster
from thmm_torch.report import words
from thmm_torch.report.blocks import Block, Cells
from thmm_torch.report.figures import drawn
from thmm_torch.report.plots import forecasts as plots
from thmm_torch.wording import HOURS_A_DAY


def plan_blocks(fit: FittedModel, plans: Any, animals: str) -> list[Block]:
    """Show plans as a table, a plot and a map, with the check of the simulated animals."""
    forecaster = Forecaster.of(fit)
    table = forecaster.compare(plans, animals)
    animals = table.attrs["animals"]
    how = "simulated as they move and flee" if animals == MOVING else "held on their real tracks"
    unit = words.time_share_unit(fit)
    caption = f"The time in each state, and its change from today with 95% limits. The animals were {how}."
    times = ["hours_a_day", "change", "lower", "upper"]
    shown = table.assign(state=[fit.state_labels[state - 1] for state in table["state"]])
    shown = shown.drop(columns="state_name", errors="ignore")
    shown[times] *= unit.factor / HOURS_A_DAY
    formats = dict.fromkeys(times[1:], "{:+.2f}".format) | {unit.name: "{:.2f}".format}
    cells = Cells.of(shown.rename(columns={"hours_a_day": unit.name}), formats)
    cost_map = CostMap.of(forecaster, plans, None, None, animals)
    blocks = [
        Block("What each plan would change", caption, table.attrs["warnings"], cells=cells),
        drawn("The plans side by side", "A line is a 95% confidence interval.", [partial(plots.plans, fit, table)]),
        drawn("Where time is lost", "", [partial(plots.draw_cells, fit, cost_map)]),
    ]
    with suppress(InputError):  # the table's warning says why these animals cannot move
        caption = (
            "Simulated animals under today's sources, beside the real ones. Exposure is the mean chance of a response "
            "in a time step. A drift over 1 means that the animals keep to no home range."
        )
        blocks.append(Block("Are simulated animals like the real ones?", caption, cells=Cells.of(forecaster.check())))
    return blocks
