"""Zones: each source has a radius, and the chance of a response grows with the time spent within any of them.

    log radius  = log beta[zone] + slopes[zone] . the source's terms
    tau[zone,t] = the time, from half a step before row t to half a step after, within some source's radius
    nu[t]       = 1 - exp(-sum over zones of tau[zone, t] / kappa[zone])

kappa is the mean time to respond. As it goes to 0, nu becomes the step in the closest approach. A zone that lingers
gives row t the largest tau of its animal from `duration` rows before it up to itself.
"""

import math
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset, Exposures
from thmm_torch.data.zone_scale import LONGEST_DURATION, ZoneScale, zone_data
from thmm_torch.model.blocks import Block, Parameters, Role
from thmm_torch.model.components.base import Reported
from thmm_torch.model.components.gate import ON, StepGate
from thmm_torch.model.components.lingering import DURATION
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.likelihood import Likelihood
from thmm_torch.model.penalties import LOG_BETA, Bounds, Penalty
from thmm_torch.model.time_within import carried_forward, is_within, time_within

# Of kappa, in steps. At the lowest, a graze is all but sure to draw a response; at the highest, a whole step seldom is.
LOG_KAPPA_BOUNDS = math.log(0.005), math.log(20.0)
# Over one standard deviation of a term, the radius may change twentyfold.
SLOPE_BOUNDS = -3.0, 3.0
_INFORMATION_A_ROW = 0.5  # of a log radius, for each row within it: about what fits of simulated ships show
_TENSORS_A_PASSAGE = 40  # a generous count of those that autograd keeps, to budget memory
TIME_TO_RESPOND = "time_to_respond"
_AT_A_BOUND = 0.01  # a limit of log kappa this near a bound counts as on it
_LEAST_HAZARD = 1e-30  # kernels take its chance for none


class ZoneGate(StepGate):
    """Gives each row a chance of a response from the time that it spent within the sources' radii."""

    claim = "animals respond"
    gives_chances = True
    gives_logits = True
    has_cuts = False

    scale: ZoneScale

    def __init__(self, encoding: Encoding) -> None:
        super().__init__(encoding)
        self.designs = self.scale.designs
        self.durations = [rows for rows in encoding.grids.durations if rows <= LONGEST_DURATION]  # the candidates

    def slope_blocks(self, zone: int) -> list[str]:
        return [f"{self.groups[zone]}.{term}" for term in self.designs[zone].formula.names]

    def kappa_block(self, zone: int) -> str:
        return f"{self.groups[zone]}.log_time_to_respond"

    def duration_blocks(self, zone: int) -> list[str]:
        """Name the zone's duration, if it has one."""
        return [f"{self.groups[zone]}.{DURATION}"] * self.designs[zone].zone.lingers

    def blocks(self) -> list[Block]:
        blocks = super().blocks()
        for zone in range(len(self.groups)):
            roles = dict.fromkeys([*self.slope_blocks(zone), self.kappa_block(zone)], Role.SHAPE)
            roles |= dict.fromkeys(self.duration_blocks(zone), Role.DISCRETE)
            blocks += [Block(name, role, np.array([name], dtype=object), group=zone) for name, role in roles.items()]
        return blocks

    def log_beta_bounds(self, zone: int) -> tuple[float, float]:
        """Bound the log radius. A typical source may be harmless, so it may be under any distance that was seen."""
        return math.log(self.designs[zone].nearest / 2), math.log(self.designs[zone].reach)

    def penalties(self) -> list[Penalty]:
        zones = range(len(self.groups))
        bounds = [Bounds(LOG_BETA, *self.log_beta_bounds(zone), column=zone) for zone in zones]
        bounds += [Bounds(self.kappa_block(zone), *LOG_KAPPA_BOUNDS) for zone in zones]
        return [*bounds, *(Bounds(name, *SLOPE_BOUNDS) for zone in zones for name in self.slope_blocks(zone))]

    def reported(self, step_seconds: float | None) -> list[Reported]:
        unit, a_step = _unit_of_time(step_seconds)
        rows = []
        for zone, (group, design) in enumerate(zip(self.groups, self.designs, strict=True)):
            for name, sd in zip(self.slope_blocks(zone), design.formula.design.sd, strict=True):
                rows.append(Reported(name, name, "log radius", partial(np.multiply, 1 / sd), partial(np.multiply, sd)))
            rows.append(
                Reported(
                    f"{group}.{TIME_TO_RESPOND}",
                    self.kappa_block(zone),
                    unit,
                    partial(_unlogged, a_step),
                    partial(_logged, a_step),
                )
            )
            for name in self.duration_blocks(zone):
                rows.append(Reported(name, name, "rows", np.asarray, np.asarray))
                if step_seconds:
                    rows.append(Reported(f"{name}_hours", name, "hours", partial(np.multiply, step_seconds / 3600)))
        return rows

    def methods(self) -> list[str]:
        sentences = [
            "The probability of that regime was 1 - exp(-tau / kappa), where tau is the time within half a step of "
            "each fix that the animal spent within any source's radius, and kappa is the mean time to respond. Animals "
            "and sources were taken to move straight between their positions."
        ]
        for design in self.designs:
            whose = self.threshold.whose(design.zone.group)
            if design.formula.names:
                sentences.append(f"The log radius{whose} followed the formula {design.zone.radius}.")
            if design.zone.lingers:
                sentences.append(f"The response{whose} outlasted the exposure by a time that we estimated.")
        if len(self.groups) > 1:
            sentences.append("Each kind of source had its own radius and kappa, and their tau / kappa were added.")
        return sentences

    def series(self, exposures: Exposures, floor: Tensor) -> tuple[Tensor, Tensor]:
        """Tell a kernel that all rows are open and in one group, since any zone may act on any row."""
        return torch.ones_like(exposures.value), exposures.group.new_zeros(exposures.group.shape)

    def kernel_floor(self, floor: Tensor) -> Tensor:
        return torch.zeros_like(floor)

    def beta_and_sharpness(self, parameters: Parameters, sharpness: Tensor) -> tuple[Tensor, Tensor]:
        unused = torch.ones_like(parameters[LOG_BETA].detach())
        return unused, unused

    def logits(self, parameters: Parameters, data: Dataset) -> Tensor:
        hazard = sum(self.hazard(parameters, data, zone) for zone in range(len(self.groups)))
        return logit_of_hazard(hazard)  # type: ignore[arg-type]

    def hazard(self, parameters: Parameters, data: Dataset, zone: int) -> Tensor:
        """Give one zone's tau / kappa [fits, rows]."""
        tau = time_within(zone_data(data).passages[zone], *self.log_radius(parameters, zone), data.tracks.rows)
        rate = (-parameters[self.kappa_block(zone)]).exp() * parameters[ON][:, zone, None]
        return self._lingering(tau, parameters, data, zone) * rate

    def log_radius(self, parameters: Parameters, zone: int) -> tuple[Tensor, Tensor]:
        """Give a typical source's log radius [fits], and the slopes of the scaled terms [fits, K]."""
        log_beta = parameters[LOG_BETA]
        slopes = torch.cat([log_beta[:, :0], *(parameters[name] for name in self.slope_blocks(zone))], 1)
        return log_beta[:, zone], slopes

    def rows_within(self, parameters: Parameters, data: Dataset) -> Tensor:
        """Mark the rows [fits, G, rows] that come within each zone or linger after it, whether it is on or off."""
        found = []
        for zone, passages in enumerate(zone_data(data).passages):
            inside = is_within(passages, *self.log_radius(parameters, zone), data.tracks.rows)
            found.append(self._lingering(inside.to(data.floor.dtype), parameters, data, zone) > 0)
        return torch.stack(found, 1)

    def count_beyond(self, parameters: Parameters, data: Dataset) -> Tensor:
        return self.rows_within(parameters, data).sum(2)

    def disturbed(self, likelihood: Likelihood, parameters: Parameters, data: Dataset) -> Tensor:
        return self.rows_within(parameters, data) & parameters[ON][..., None]

    def _lingering(self, values: Tensor, parameters: Parameters, data: Dataset, zone: int) -> Tensor:
        for name in self.duration_blocks(zone):
            own = zone_data(data)
            duration = parameters[name].detach().round().long().clamp(0, self.durations[-1])
            values = carried_forward(values, duration, own.moment, own.moments, self.durations[-1])
        return values

    def numbers_a_fit(self, data: Dataset) -> int:
        passages = sum(len(of_zone.row) for of_zone in zone_data(data).passages)
        return super().numbers_a_fit(data) * len(self.groups) + _TENSORS_A_PASSAGE * passages

    def gate_information(self, parameters: Parameters, sharpness: Tensor, rows_beyond: Tensor) -> Parameters:
        of_radius = _INFORMATION_A_ROW * rows_beyond + 10
        information = {LOG_BETA: of_radius}
        for zone in range(len(self.groups)):
            information |= dict.fromkeys(self.slope_blocks(zone), of_radius[:, zone, None])
            information[self.kappa_block(zone)] = of_radius.new_ones(())
        return information

    def starting_values(self, log_beta: Tensor) -> list[Parameters]:
        """Start with no slopes, and with half a step to respond."""
        kappa = torch.full_like(log_beta[:, :1], math.log(0.5))
        return [{LOG_BETA: log_beta} | {self.kappa_block(zone): kappa for zone in range(len(self.groups))}]

    def upper_limit_divisor(self, column: str) -> float:
        """Give 1, since a graze counts for as little as it lasts."""
        return 1.0


def logit_of_hazard(hazard: Tensor) -> Tensor:
    """Give the logit of 1 - exp(-hazard)."""
    hazard = hazard.clamp(min=_LEAST_HAZARD)
    return hazard + (-(-hazard).expm1()).log()


def zone_gate(gate: StepGate | None) -> ZoneGate:
    """Give the gate of a model that is known to have zones."""
    return cast(ZoneGate, gate)


def allows_no_delay(kappa: tuple[float, float, float], step_seconds: float | None) -> bool:
    """Say whether a reported time to respond, with its limits, could be as short as any that was tried."""
    return bool(np.log(kappa[1] / _unit_of_time(step_seconds)[1]) < LOG_KAPPA_BOUNDS[0] + _AT_A_BOUND)


def allows_any_delay(kappa: tuple[float, float, float], step_seconds: float | None) -> bool:
    """Say whether a reported time to respond, with its limits, could be as long as any that was tried."""
    return not np.log(kappa[2] / _unit_of_time(step_seconds)[1]) < LOG_KAPPA_BOUNDS[1] - _AT_A_BOUND


def _unit_of_time(step_seconds: float | None) -> tuple[str, float]:
    """Name the unit of a time to respond, and give a step in it."""
    return ("minutes", step_seconds / 60) if step_seconds else ("rows", 1.0)


def _logged(unit: float, value: np.ndarray) -> np.ndarray:
    return np.log(value / unit)


def _unlogged(unit: float, value: np.ndarray) -> np.ndarray:
    return unit * np.exp(value)
