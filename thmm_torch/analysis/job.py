"""One fit as a single job, which a plain loop or a Lightning Trainer takes step by step."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from thmm_torch.analysis.findings import Findings
from thmm_torch.analysis.run import conclude
from thmm_torch.analysis.setup import Setup
from thmm_torch.errors import InputError
from thmm_torch.fitting import curves, stages
from thmm_torch.fitting.curvature import as_undisturbed
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.job import ResumableJob, run
from thmm_torch.fitting.search import Search
from thmm_torch.inference.detection import Detection
from thmm_torch.model.components.gate import FINAL_SHARPNESS

J = TypeVar("J", bound=ResumableJob)
PARTS = ("search", "test", "place")
SavedParts = Mapping[str, dict[str, Any]]  # the state of each part that has begun


class Analysis:
    """A Job whose parts are the search and then any tests. Its last step works out the findings."""

    def __init__(self, setup: Setup, plain_starts: Tensor | None = None, saved: SavedParts | None = None) -> None:
        """Begin from `plain_starts` [starts, P of the plain HMM] or drawn ones, or go on from a saved state."""
        self.setup = setup
        self.parts: dict[str, ResumableJob] = {}
        self.test: Detection | None = None
        self.place: Detection | None = None
        self.findings: Findings | None = None
        self.seconds = 0.0
        self._saved = saved or {}
        self._pipeline = setup.pipeline
        self.search = replace(self._pipeline, run=self._take_up).search(plain_starts=plain_starts)
        self._take_up_tests()

    def _take_up(self, name: str, job: J) -> J:
        if name in self._saved:
            job.load_state_dict(self._saved[name])
        self.parts[name] = job
        return job

    def _take_up_tests(self) -> None:
        """Set up the next test, once all before it is done."""
        planner = replace(self._pipeline, run=self._take_up)
        if self.search.done and self.test is None:
            self.test = planner.test(self.search.plain_fits)
        if self.test and self.test.done and self.place is None:
            self.place = planner.test_place(self.search.plain_fits, self.test)

    @property
    def part(self) -> str | None:
        """The name of the part that the next step belongs to, or None once all are done."""
        return next((name for name, job in self.parts.items() if not job.done), None)

    @property
    def done(self) -> bool:
        return self.findings is not None

    @property
    def progress(self) -> float:
        """The share that is done of the part at hand."""
        return self.parts[self.part].progress if self.part else 1.0

    @property
    def activity(self) -> str:
        return self.parts[self.part].activity if self.part else "estimates and limits"

    def step(self) -> None:
        began = time.perf_counter()
        if self.part:
            self.parts[self.part].step()
            self._take_up_tests()
            self.seconds += time.perf_counter() - began
        else:
            self.findings = conclude(self.setup, self._pipeline, self.search, self.test, self.place, self.seconds)

    def state_dict(self) -> dict[str, Any]:
        return {name: job.state_dict() for name, job in self.parts.items()}

    def findings_so_far(self) -> Findings:
        """Conclude from the search as it stands, and warn if it is unfinished. Tests are always run to their end."""
        if self.findings:
            return self.findings
        if self.search.done:
            return run(self).findings_so_far()
        if not self._has_thresholds:
            raise InputError(
                f"The run was stopped before the stage {self.activity!r}, so nothing has been estimated. Let it go on, "
                "by raising max_epochs or removing whatever stopped it."
            )
        stopped = Analysis(self.setup)  # this one can then still go on
        stopped.seconds = self.seconds
        stopped.search = stopped.parts["search"] = self._search_cut_short()
        stopped._take_up_tests()
        findings = stopped.findings_so_far()
        warning = (
            f"The search was stopped early, with the stage {self.activity!r} still to finish. The estimates have not "
            "converged, and neither they nor their limits should be reported. Let the run go on to its end."
        )
        return replace(findings, warnings=[warning, *findings.warnings])

    @property
    def _has_thresholds(self) -> bool:
        """Whether the search has gone beyond the plain HMM."""
        return self.search.progress > 0 and self.search.fits.on.shape[1] > 0

    def _search_cut_short(self) -> Search:
        """Make a finished search of the starts as they are, with their gates at the final sharpness."""
        search = self.search
        fits = stages.within_bounds(search.problem, search.fits)
        fits = search.problem.evaluate(fits.but(sharpness=torch.full_like(fits.sharpness, FINAL_SHARPNESS)))
        return self._pipeline.finished_search(search.plain_fits, fits)

    def ranked_fits(self) -> Fits:
        """Give the starts as fits of the model itself, best first. Once there is a final fit, it replaces the best."""
        search = self.search
        problem = self.setup.problem
        if problem.model.groups and not self._has_thresholds:
            return curves.as_curves(problem, as_undisturbed(search.problem, search.plain_fits))
        score = search.fits.log_likelihood
        if problem.model.groups:
            score = search.settings.protocol.score(search.problem, search.fits)
        score = score.masked_fill(stages.collapsed(search.problem, search.fits), -torch.inf)
        ranked = search.fits[score.argsort(descending=True, stable=True)]
        ranked = stages.in_order(problem, curves.as_curves(problem, ranked))
        return Fits.cat([self.findings.final.as_fits(problem), ranked[1:]]) if self.findings else ranked
