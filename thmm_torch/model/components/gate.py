"""The gate: the chance nu that a row is in the disturbed regime. The paper's is a step in the scaled exposure u,

    nu[t] = logistic(b * (beta[group[t]] * u[t] - 1)),    b = 500

and `CurvedGate` is what the responses that are spread over a range of exposure have in common. The dose is minus log
distance, or the level in units of its standard deviation.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.data.dataset import Dataset, Exposures
from thmm_torch.data.threshold import SHAPES
from thmm_torch.geometry.scene import CLOSEST
from thmm_torch.model.blocks import Block, Parameters, Role
from thmm_torch.model.components.base import Component, Found, LatentComponent, Reported
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.likelihood import Likelihood
from thmm_torch.model.penalties import LOG_BETA, Bounds, Lasso, Penalty
from thmm_torch.wording import number

FINAL_SHARPNESS = 500.0  # the paper's b
ON = "on"  # [fits, G] among the parameters of a gate that works out its own logits: whether each group is on
# How far the profile may fall inside a 95% interval: 3.68. A change point's likelihood ratio is not chi-squared. This
# is the quantile of its own limiting distribution (Hansen 2000), which errs on the wide side for a large change.
CHANGE_POINT_DROP = -math.log(1 - math.sqrt(0.95))
# A source that passes just inside a threshold is within it only for a moment, and so draws few responses. For a
# straight passage at a share x of the threshold, the time within it goes as sqrt(1 - x**2). If the chance of a response
# does too, the best step in the closest approach lies near 0.9 of the threshold however many data there are. In that
# worst case the profile's upper limit passes this share of the threshold in about 95% of data sets.
LEAST_SHARE_REACHED = 0.85
# About 1 / b of the rows beyond a threshold lie on its slope, and each of those tells 0.02 * b**2 of log beta.
_INFORMATION_A_ROW_AND_SHARPNESS = 0.02
_TENSORS_A_ROW = 30  # a generous count of those that autograd keeps for a gate's logits, to budget memory


class CurveShape(NamedTuple):
    """The parameter that says how widely a response is spread. It is fitted as a log."""

    name: str  # in `result.response`
    bounds: tuple[float, float]
    power: int  # of the dose in its unit: 1 for a width, -1 for a slope
    typical: float  # as a log; from here the optimiser can go either way
    sentence: str  # with {estimate}, {lower}, {upper} and {dose}; or {width}, {narrowest}, {widest} and {column}
    sentence_of_a_step: str  # there the estimate and one limit may be no more than the end of the searched range
    width: float = 1.0  # of dose, from a chance of 10% to one of 90%, at a shape of 1

    @property
    def block(self) -> str:
        return f"log_{self.name}"

    @property
    def step_limit(self) -> float:
        """The log shape at which the curve is the paper's step."""
        return float(np.log(self.bounds[self.power < 0]))


class StepGate(Component):
    """The paper's sharp threshold, and the base of every other gate.

    Whatever its shape, a gate places its response by log beta: 1 / beta is the threshold on the scale of u.
    """

    shape: CurveShape | None = None
    claim = "behaviour changes"  # at the threshold
    share_of = "chance of a response"  # what the dose-response curve shows
    method = "Animals were in that regime when {column} was {side} a threshold"
    gives_chances = False  # whether a row may lie part way between the regimes
    gives_logits = False  # whether it works out each row's logit itself, in torch
    has_cuts = True  # whether its thresholds are searched for, and kept, between the values of one exposure
    points_across = 0  # of the whole range, that a smooth profile adds to those near its estimate

    lowest: Tensor  # [G]
    span: Tensor  # [G]

    def __init__(self, encoding: Encoding) -> None:
        super().__init__()
        assert encoding.scale is not None
        self.scale = encoding.scale
        self.groups = encoding.scale.groups
        self.threshold = encoding.scale.threshold
        self.dose_unit = 1.0 if self.threshold.is_distance else self.scale.level_sd
        self.register_buffer("lowest", torch.tensor(self.scale.lowest))
        self.register_buffer("span", torch.tensor(self.scale.span))

    @property
    def latent(self) -> LatentComponent | None:
        """What gives each animal a threshold of its own, if anything does."""
        return None

    def blocks(self) -> list[Block]:
        return [Block.of(LOG_BETA, Role.THRESHOLD, [f"log_beta.{group}" for group in self.groups])]

    def penalties(self) -> list[Penalty]:
        return [Lasso()]

    def methods(self) -> list[str]:
        threshold = self.threshold
        sentence = self.method.format(column=threshold.column, side=threshold.disturbed, dose=threshold.dose)
        return [f"{sentence}, estimated for each level of {threshold.by}." if threshold.by else f"{sentence}."]

    def completed(self, data: Dataset) -> Dataset:
        """Add to encoded data whatever this gate reads that no column holds."""
        return data

    def covariate(self, exposure: Tensor, group: Tensor) -> Tensor:
        """Return what a kernel multiplies beta by. It must rise with the exposure."""
        return exposure

    def series(self, exposures: Exposures, floor: Tensor) -> tuple[Tensor, Tensor]:
        """Give a kernel's covariate and group, each [exposures, rows]."""
        return self.covariate(*exposures), exposures.open_group(floor)

    def kernel_floor(self, floor: Tensor) -> Tensor:
        """Put each fit's floor [fits, G] on the scale of the covariate."""
        as_covariate = self.covariate(floor, torch.arange(len(self.groups), device=floor.device))
        return floor if as_covariate is floor else floor.where(floor.isinf(), as_covariate)

    def count_beyond(self, parameters: Parameters, data: Dataset) -> Tensor:
        """Count the rows [fits, G] beyond each threshold, on or off. A gate that `has_cuts` leaves it to those."""
        raise NotImplementedError

    def disturbed(self, likelihood: Likelihood, parameters: Parameters, data: Dataset) -> Tensor:
        """Mark by group the rows [fits, G, rows] whose measured exposure lies beyond a threshold that is on."""
        group = likelihood.series.group[likelihood.controls.exposure_index]
        groups = torch.arange(len(self.groups), device=group.device)
        return likelihood.is_beyond()[:, None] & (group[:, None] == groups[:, None])

    def beta_and_sharpness(self, parameters: Parameters, sharpness: Tensor) -> tuple[Tensor, Tensor]:
        """Return a kernel's two terms, each [fits, G], when the search has reached the sharpness b [fits]."""
        beta = parameters[LOG_BETA].exp()
        return beta, sharpness[:, None].expand_as(beta)

    def logits(self, parameters: Parameters, data: Dataset) -> Tensor:
        """Return the logit of nu [fits, rows], with no rows if a kernel can find it from beta and the sharpness.

        The data hold each fit's own exposure, or one for all.
        """
        return data.floor.new_zeros(len(parameters[LOG_BETA]), 0)

    def numbers_a_fit(self, data: Dataset) -> int:
        """Count, generously, the numbers that autograd keeps for one fit's logits."""
        return _TENSORS_A_ROW * data.tracks.rows * self.gives_logits

    def gate_information(self, parameters: Parameters, sharpness: Tensor, rows_beyond: Tensor) -> Parameters:
        """Guess the curvature in the gate's blocks for each fit, as `information` does. `rows_beyond` is [fits, G]."""
        return {LOG_BETA: _INFORMATION_A_ROW_AND_SHARPNESS * sharpness[:, None] * rows_beyond}

    def starting_values(self, log_beta: Tensor) -> list[Parameters]:
        """List the gate's blocks for each start, given the best step's log beta [fits, G]. The first is not moved."""
        return [{LOG_BETA: log_beta}]

    def random_values(self, data: Dataset, count: int, rng: np.random.Generator) -> Parameters:
        """Draw the gate's blocks for some starts. Each threshold disturbs from `min_rows` rows to half of its group."""
        value = data.exposures.value[0].numpy()
        group = data.exposures.open_group(data.floor)[0].numpy()
        levels = np.ones((count, len(self.groups)))
        for g in np.unique(group[(group >= 0) & (value > 0)]):
            exposed = value[(group == g) & (value > 0)]
            least_share = min(self.threshold.min_rows / len(exposed), 0.25)
            shares = np.exp(rng.uniform(np.log(least_share), np.log(0.5), count))
            levels[:, g] = np.quantile(exposed, 1 - shares)
        log_beta = torch.from_numpy(-np.log(levels))
        return self.starting_values(log_beta)[-1]

    def is_blurred(self, nu: Tensor, group: Tensor, on: Tensor, gain: float) -> bool:
        """Say whether one fit's likelihood is smooth in its thresholds, whatever its shape.

        Its chances `nu` and their groups are [rows], `on` is [G], and `gain` is over the plain HMM.
        """
        return False

    def upper_limit_divisor(self, column: str) -> float:
        """Give what a threshold's upper limit is divided by, when the sources call the exposure `column`."""
        return LEAST_SHARE_REACHED if column == CLOSEST and self.threshold.is_distance else 1.0

    def animal_thresholds(
        self, parameters: Parameters, posterior: np.ndarray, met: list[np.ndarray], group: int
    ) -> pd.DataFrame:
        """Tabulate the animals' thresholds, from their posteriors [K, animals] and the doses that each met."""
        raise NotImplementedError

    def probability(self, excess: np.ndarray, log_shape: np.ndarray) -> np.ndarray:
        """Return the chance of a response at a dose that exceeds the location by `excess`."""
        return (excess > 0) * 1.0

    def dose(self, exposure: Tensor, group: Tensor | slice = slice(None)) -> Tensor:
        """Turn scaled exposures into doses. They are [..., G], unless each one's group is given."""
        unscaled = exposure * self.span[group] + self.lowest[group]
        return unscaled.clamp(min=1e-300).log() if self.threshold.is_distance else unscaled / self.dose_unit

    def location(self, parameters: Parameters) -> Tensor:
        """The dose at which half respond, as [fits, G]."""
        return self.dose((-parameters[LOG_BETA]).exp())

    def dose_of(self, user_values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return -np.log(user_values) if self.threshold.is_distance else user_values / self.dose_unit

    def user_values(self, dose: np.ndarray) -> np.ndarray:
        return np.exp(-dose) if self.threshold.is_distance else dose * self.dose_unit


GATES: dict[str, type[StepGate]] = {"step": StepGate}


class CurvedGate(StepGate):
    """A dose-response curve with a location for each group and one shape parameter.

    A subclass gives `shape`, `method`, `probability`, `starting_values` and the kernel's terms. If it sets `name`,
    then `Threshold(shape=name)` fits it.
    """

    name: ClassVar[str]
    shape: CurveShape
    claim = "half respond"  # at the threshold, which is the curve's midpoint
    gives_chances = True
    points_across = 12  # there may be a second, steep peak

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            GATES[cls.name] = cls
            SHAPES[:] = dict.fromkeys([*SHAPES, cls.name])

    def blocks(self) -> list[Block]:
        return [*super().blocks(), Block.of(self.shape.block, Role.SHAPE, [self.shape.block])]

    def penalties(self) -> list[Penalty]:
        """Keep the shape within its bounds. There is no lasso: on a smooth likelihood it would pull the estimate."""
        return [Bounds(self.shape.block, *np.log(self.shape.bounds).tolist())]

    def gate_information(self, parameters: Parameters, sharpness: Tensor, rows_beyond: Tensor) -> Parameters:
        slope = (-self.shape.power * parameters[self.shape.block][:, 0]).exp()
        return super().gate_information(parameters, slope, rows_beyond) | {self.shape.block: rows_beyond.new_ones(())}

    def reported(self, step_seconds: float | None) -> list[Reported]:
        shape = self.shape
        dose = self.threshold.dose
        unit = self.dose_unit**self.shape.power
        label = dose if shape.power > 0 else f"logit per {dose}"

        def to_working(value: np.ndarray) -> np.ndarray:
            return np.log((value / unit).clip(*shape.bounds))

        return [Reported(shape.name, shape.block, label, lambda log_shape: np.exp(log_shape) * unit, to_working)]

    def findings(self, found: Found) -> list[str]:
        shape = self.shape
        threshold = self.threshold
        values = found.estimates[self.shape.name]
        width, *ends = shape.width * np.array(values) ** shape.power
        words = dict(zip(("estimate", "lower", "upper"), map(number, values), strict=True))
        words |= zip(("width", "narrowest", "widest"), map(self._width_in_words, (width, *sorted(ends))), strict=True)
        words |= {"dose": threshold.dose, "column": "distance" if threshold.is_distance else "the level"}
        return [(shape.sentence if found.is_a_curve else shape.sentence_of_a_step).format(**words)]

    def _width_in_words(self, width: float) -> str:
        return f"{number(np.exp(width))}-fold" if self.threshold.is_distance else number(width)

    def upper_limit_divisor(self, column: str) -> float:
        """Give 1, since a curve has its own account of a soft edge."""
        return 1.0

    def with_shape(self, log_beta: Tensor, log_shape: float) -> Parameters:
        return {LOG_BETA: log_beta, self.shape.block: torch.full_like(log_beta[:, :1], log_shape)}
