"""The null distribution that trusts the model."""

from collections.abc import Iterator, Sequence

from thmm_torch.fitting import quick_search
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference import replicates
from thmm_torch.inference.misfit import failed_checks
from thmm_torch.inference.nulls.base import Draws, Null
from thmm_torch.wording import joined


class ModelNull(Null):
    """A null of new behaviour, simulated from the fit without the threshold, on the real exposure."""

    name = "model"
    draws_name = "simulations"

    def samples(self, fits: Fits, draws: Sequence[Draws]) -> Problem:
        return replicates.simulated(self.problem, fits, [of_case.seeds for of_case in draws])

    def describe(self) -> str:
        return "data simulated from the fitted HMM, so this p-value trusts the HMM"

    def objections(self, plain_fits: Fits) -> list[str]:
        """Say which cases fail the model's checks. If the user chose this null, and it is no fallback, none does."""
        if not self.why_chosen:
            return super().objections(plain_fits)
        best = quick_search.locate(self.problem, plain_fits, self.problem.cuts.possible)
        failed = (failed_checks(self.problem, best[[case]]) for case in range(len(best)))
        reason = f"{self.why_chosen}; and the model cannot stand in, as"
        return [f"{reason} {joined(checks)}" if checks else "" for checks in failed]

    def cautions(self, detects_all: bool, is_overdispersed: bool) -> Iterator[str]:
        if is_overdispersed and (detects_all or not self.why_chosen):
            yield "These animals break the model, so a p-value that trusts the HMM may be far too small."
