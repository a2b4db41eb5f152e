"""The protocols by which a threshold is searched for and judged: the paper's, and the global one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from thmm_torch.combinations import in_use
from thmm_torch.errors import InputError
from thmm_torch.fitting import quick_search, stages, starts
from thmm_torch.fitting.count_scan import Choices, CountScan
from thmm_torch.fitting.curvature import with_threshold
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.model.blocks import DISTURBED
from thmm_torch.model.components.chain import INTERCEPTS
from thmm_torch.model.components.gate import FINAL_SHARPNESS
from thmm_torch.model.penalties import LOG_BETA, NormalPrior, Penalty, Separation
from thmm_torch.model.simulation import child_seed
from thmm_torch.options import check_choice, check_number, listed, settle_integer

_STARTING_PEAKS = 4  # of the scan, for each group; the other starts are spread over the whole range


@dataclass(frozen=True)
class SearchSettings:
    """How the search is run. `thmm_torch.fit` describes the fields, and None stands for the method's own default."""

    method: str = "global"
    starts: int = 100
    ladder: Sequence[float] | None = None
    separation: float | None = None
    prior_precision: float = 0.0
    log_beta_start: Mapping[str, Sequence[float]] | None = None
    max_steps: int = 1000

    def __post_init__(self) -> None:
        check_choice("method", self.method, list(PROTOCOLS))
        settle_integer(self, "starts", 1, 100_000)
        settle_integer(self, "max_steps", 1)
        check_number("prior_precision", self.prior_precision, 0, ends=True)
        if self.separation is not None:
            check_number("separation", self.separation, 0, 0.9, ends=True)
        if self.ladder is not None:
            object.__setattr__(self, "ladder", listed(self.ladder))
            is_list = isinstance(self.ladder, Sequence) and len(self.ladder) > 0
            rungs = [check_number("A rung of ladder", b, 0) for b in self.ladder] if is_list else []
            if not rungs or any(low >= high for low, high in pairwise(rungs)) or rungs[-1] > FINAL_SHARPNESS:
                raise InputError(f"ladder is {self.ladder!r}; give rising values up to 500, such as [1, 10, 100, 500].")
        normals = self.log_beta_start or {}
        if not isinstance(normals, Mapping) or not all(
            isinstance(p, Sequence) and len(p) == 2 for p in normals.values()
        ):
            raise InputError("log_beta_start must map each group to a mean and a standard deviation: {'1': [0, 2]}.")
        for mean, spread in normals.values():
            check_number("A mean in log_beta_start", mean, -100, 100)
            check_number("A standard deviation in log_beta_start", spread, 0, 100, ends=True)

    @property
    def rungs(self) -> tuple[float, ...]:
        """The ladder, which always ends at the final sharpness."""
        return (*(float(b) for b in self.ladder or self.protocol.ladder if b < FINAL_SHARPNESS), FINAL_SHARPNESS)

    @property
    def least_separation(self) -> float:
        return self.protocol.separation if self.separation is None else self.separation

    @property
    def protocol(self) -> "GlobalProtocol | PaperProtocol":
        return PROTOCOLS[self.method]

    @property
    def chosen(self) -> dict[str, str]:
        """The options that `combinations` has rules for."""
        return {self.method: f"method={self.method!r}"} | in_use(
            separation=bool(self.separation) and "separation", ladder=bool(self.ladder) and "ladder"
        )

    def penalised(self, problem: Problem) -> Problem:
        """Return the problem with the penalties that these settings ask for, and no others."""
        penalties: list[Penalty] = [NormalPrior(self.prior_precision)] if self.prior_precision else []
        if problem.model.groups and self.least_separation:
            penalties.append(Separation(self.least_separation, problem.data.tracks.rows))
        return problem.penalised(penalties, is_bounded=self.protocol.scans and problem.model.groups > 0)


class GlobalProtocol:
    """The default search: it starts across each threshold's whole range, and leaves detection to a test."""

    ladder: tuple[float, ...] = (30.0,)  # from b = 1 most starts lose their threshold, and these are well placed
    separation = 0.0
    test = "lr"
    stages: tuple[str, ...] = ("ladder", "qREML", "sweep", "neighbouring thresholds", "polish")
    scans = True  # so it keeps to the cuts, has a candidate in every group, and takes its limits from a profile
    replicate_stages = ("scan",)
    replicate_starts = None
    sentence = "We searched the whole range of thresholds"
    untested = "No test was run, so detection is uncalibrated: the search finds a threshold in any data. Use test='lr'."

    def starts(
        self, problem: Problem, plain_fits: Fits, seeds: list[int], settings: SearchSettings
    ) -> tuple[Fits, Tensor]:
        """Put a few starts where the scan is highest, and the rest across the whole range. They draw no lambda."""
        scan = CountScan(problem, plain_fits)
        promising = scan.promising(problem.cuts.possible, _STARTING_PEAKS).first(settings.starts)
        anywhere = scan.anywhere(settings.starts - promising.each, [child_seed(seed, "thresholds") for seed in seeds])
        return scan.fits(Choices.cat(promising, anywhere), settings.rungs[0]), torch.zeros(0)

    def score(self, problem: Problem, fits: Fits) -> Tensor:
        """Rank the starts by their log posterior [fits]. Tests decide which groups count, so the lasso has no say."""
        return problem.log_posterior(fits)

    def candidates(self, problem: Problem, plain_fits: Fits, best: Fits) -> Tensor:
        """Return each group's estimate of log beta [cases, G], and NaN for a group that has none."""
        return torch.where(problem.cuts.possible, quick_search.candidates(problem, plain_fits, best), torch.nan)

    def ignored(self, settings: SearchSettings) -> list[str]:
        """List warnings about settings that this protocol does not use."""
        if not settings.log_beta_start:
            return []
        return ["log_beta_start had no effect: it is for method='paper'. The global search places its own starts."]


class PaperProtocol:
    """The published search: random starts, a long ladder, and the lasso as the judge."""

    ladder = tuple(2.0**k for k in range(9))
    separation = 0.15  # the paper's least difference between the regimes in some state's persistence
    test = "none"
    stages = ("ladder", "qREML", "polish")
    replicate_stages = stages
    scans = False
    replicate_starts = 24
    sentence = "We followed the published protocol, with a lasso penalty on the threshold"
    untested = (
        "Detection follows the paper's rule, which is uncalibrated: it often finds a threshold in data that have none. "
        "Use test='lr' for a p-value."
    )

    def starts(
        self, problem: Problem, plain_fits: Fits, seeds: list[int], settings: SearchSettings
    ) -> tuple[Fits, Tensor]:
        """Draw the starts, and the lambda that each will begin qREML with."""
        model = problem.model
        count = settings.starts
        normals = settings.log_beta_start or {}
        draws = [starts.paper_starts(model, count, normals, child_seed(seed, "thresholds")) for seed in seeds]
        log_beta, lasso_weight, changes = (torch.cat(parts) for parts in zip(*draws, strict=True))
        on = (problem.cuts.highest > 0).expand_as(log_beta)
        fits = with_threshold(problem, plain_fits.repeat(count), {LOG_BETA: log_beta}, on, settings.rungs[0])
        fits = fits.with_blocks({DISTURBED + INTERCEPTS: fits.block(DISTURBED + INTERCEPTS) + changes})
        return fits.but(theta=model.with_fixed(fits.theta)), lasso_weight

    def score(self, problem: Problem, fits: Fits) -> Tensor:
        return stages.penalised_likelihood(problem, fits)

    def candidates(self, problem: Problem, plain_fits: Fits, best: Fits) -> Tensor:
        return torch.where(best.on, best.log_beta, torch.nan)

    def ignored(self, settings: SearchSettings) -> list[str]:
        return []


PROTOCOLS: dict[str, GlobalProtocol | PaperProtocol] = {"global": GlobalProtocol(), "paper": PaperProtocol()}
