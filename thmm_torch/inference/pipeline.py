"""Search, test and decide, for a batch of cases. A fit is one case; a study's data sets and replicates are many."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from thmm_torch.fitting import curves, job, quick_search, stages
from thmm_torch.fitting.curvature import as_undisturbed
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.optimiser import optimise
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.fitting.search import Search
from thmm_torch.inference.detection import Detection, DetectionSettings, place_test_of
from thmm_torch.inference.intervals import Intervals

# Far under any standard error, and reached even where the curve is nearly a step and its shape hardly matters.
CURVE_TOLERANCE = 1e-5
Runner = Callable[[str, Any], Any]  # it takes each long job, with a name, to its end


class Decision(NamedTuple):
    """What was decided, with a row for each case."""

    final: Fits  # with undetected groups off
    step: Fits  # the same with one sharp threshold for all animals, where that is another model
    best: Fits  # with every threshold that the search found, as a step
    log_beta: np.ndarray  # [cases, G] the final model's, else the best candidate's, else NaN


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Searches, tests and decides for some cases, each a sample of the problem's data with a seed.

    Each stage can start from saved results of the others.
    """

    problem: Problem
    seeds: list[int]
    search_settings: SearchSettings
    test_settings: DetectionSettings
    run: Runner = lambda _, work: job.run(work)
    for_replicates: bool = False  # they get the protocol's quickest search, and keep the data's smooths

    kind_of_search: ClassVar[type[Search]] = Search
    kind_of_intervals: ClassVar[type[Intervals]] = Intervals

    def search(
        self, plain_fits: Fits | None = None, floors: Tensor | None = None, plain_starts: Tensor | None = None
    ) -> Search:
        given = plain_fits, floors, self.for_replicates, plain_starts
        return self.run("search", self.kind_of_search(self.problem, self.search_settings, self.seeds, *given))

    def finished_search(self, plain_fits: Fits, fits: Fits) -> Search:
        """Take up a search whose fits were kept from earlier."""
        return self.kind_of_search.finished(self.problem, self.search_settings, self.seeds, plain_fits, fits)

    def tested_problems(self, plain_fit: Fits | None = None) -> list[Problem]:
        """List the steps that are tested, each with some of the groups. Without a fit, go by the design alone."""
        return [self.problem.for_tests]

    def test(self, plain_fits: Fits) -> Detection | None:
        if not self.problem.model.groups or self.test_settings.test == "none":
            return None
        problem = self.search_settings.penalised(self.problem)
        return self.run("test", Detection(problem, plain_fits, self.seeds, self.test_settings))

    def test_place(self, plain_fits: Fits, test: Detection | None) -> Detection | None:
        """Test whether the source's place would explain the data, unless the deciding test was that very one."""
        settings = None if test is None else place_test_of(test.problem, self.test_settings)
        if test is None or settings is None:
            return None
        if settings == self.test_settings:
            return test
        return self.run("place", Detection(test.problem, plain_fits, self.seeds, settings))

    def decide(self, search: Search, p_values: np.ndarray | None = None) -> Decision:
        """Make the final fits, with the groups that `p_values` [cases, G] detect. With none, any that was found
        counts.
        """
        problem = search.problem
        plain_fits = search.plain_fits
        settings = self.search_settings
        if not problem.model.groups:
            return Decision(plain_fits, plain_fits, plain_fits, np.zeros((len(plain_fits), 0)))
        best = _with_shut_gates_off(problem, search.best)
        allowed = best.on if p_values is None else torch.from_numpy(p_values <= self.test_settings.alpha).to(best.on)
        keeps_any = allowed.any(1) & best.on.any(1)
        drops_any = (best.on & ~allowed).any(1)
        final = _put(problem, as_undisturbed(problem, plain_fits), keeps_any & ~drops_any, best[keeps_any & ~drops_any])
        for groups in allowed[keeps_any & drops_any].unique(dim=0):
            alike = keeps_any & drops_any & (allowed == groups).all(1)
            final = _put(problem, final, alike, self.run("final", search.restricted(groups, alike)).best)

        if p_values is not None:
            final = _with_every_detected_group(problem, plain_fits, final, allowed, settings.max_steps)
        candidates = settings.protocol.candidates(problem, plain_fits, best)
        whole = settings.penalised(self.problem)
        if not self.for_replicates:
            final = stages.with_refitted_smooths(problem, final, settings.max_steps)
        step, best = (curves.as_curves(whole, fits) for fits in (final, best))
        final = curves.fit_curves(
            whole, final, stages.ROUGH if self.for_replicates else CURVE_TOLERANCE, settings.max_steps
        )
        return Decision(final, step, best, torch.where(final.on, final.log_beta, candidates).cpu().numpy())


def _with_every_detected_group(
    problem: Problem, plain_fits: Fits, final: Fits, detected: Tensor, max_steps: int
) -> Fits:
    """Give each detected group its best threshold, even if the search had left it none, since the test decides."""
    for group in range(problem.model.groups):
        cases = (detected[:, group] & ~final.on[:, group]).nonzero()[:, 0]
        if not len(cases):
            continue
        only = torch.arange(problem.model.groups, device=cases.device) == group
        alone = quick_search.locate(problem.for_tests, plain_fits[cases], only)
        added = quick_search.with_group(problem, plain_fits[cases], final[cases], group)
        is_first = (~final.on[cases].any(1)).nonzero()[:, 0]
        fits = optimise(
            problem, added.put(is_first, alone[is_first]), stages.FINAL, max_steps, stages.thresholds_of(problem)
        )
        final = final.put(cases, fits.but(lasso_weight=stages.qreml_lasso_weight(fits)))
    return final


def _with_shut_gates_off(problem: Problem, fits: Fits) -> Fits:
    return fits.but(on=stages.opens(problem, fits))


def _put(problem: Problem, final: Fits, cases: Tensor, fits: Fits) -> Fits:
    if not len(fits):
        return final
    return final.put(cases.nonzero()[:, 0], problem.evaluate(_with_shut_gates_off(problem, fits)))
