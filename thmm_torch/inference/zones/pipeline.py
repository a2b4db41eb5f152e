"""Search, test and decide for zones."""

import numpy as np
import torch

from thmm_torch.fitting import stages
from thmm_torch.fitting.curvature import as_undisturbed, with_carried_curvature
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.search import Search
from thmm_torch.inference.detection import Detection, place_test_of
from thmm_torch.inference.pipeline import CURVE_TOLERANCE, Decision, Pipeline
from thmm_torch.inference.zones.detection import ZoneDetection, tested_step
from thmm_torch.inference.zones.limits import ZoneIntervals
from thmm_torch.inference.zones.screening import Evidence, step_problem
from thmm_torch.inference.zones.search import ZoneSearch, refreshed, settled


class ZonePipeline(Pipeline):
    kind_of_search = ZoneSearch
    kind_of_intervals = ZoneIntervals

    def tested_problems(self, plain_fit: Fits | None = None) -> list[Problem]:
        problem = self.search_settings.penalised(self.problem)
        zones = range(problem.model.groups)
        if plain_fit is None:
            return [step_problem(problem, zone, None).for_tests for zone in zones]
        evidence = Evidence.of(problem, plain_fit)
        return [tested_step(problem, zone, evidence, self.test_settings).for_tests for zone in zones]

    def test(self, plain_fits: Fits) -> Detection | None:
        if self.test_settings.test == "none":
            return None
        problem = self.search_settings.penalised(self.problem)
        settings = dict.fromkeys(range(problem.model.groups), self.test_settings)
        return self.run("test", ZoneDetection(problem, plain_fits, self.seeds, settings))

    def test_place(self, plain_fits: Fits, test: Detection | None) -> Detection | None:
        """Test against decoys those zones whose sources stand still."""
        if not isinstance(test, ZoneDetection):
            return None
        by_zone = {zone: place_test_of(test.step_of(zone), self.test_settings) for zone in test.zones}
        settings = {zone: of_zone for zone, of_zone in by_zone.items() if of_zone}
        if not settings:
            return None
        if self.test_settings in settings.values():
            return test
        return self.run("place", ZoneDetection(test.problem, plain_fits, self.seeds, settings))

    def decide(self, search: Search, p_values: np.ndarray | None = None) -> Decision:
        problem = search.problem
        plain_fits = search.plain_fits
        best = search.best
        max_steps = self.search_settings.max_steps
        on = best.on if p_values is None else torch.from_numpy(p_values <= self.test_settings.alpha).to(best.on)
        final = best.but(on=on)
        if not self.for_replicates:
            partly = (on.any(1) & ~on.all(1)).nonzero()[:, 0]
            final = with_carried_curvature(problem, final, plain_fits)
            final = final.put(partly, refreshed(problem, final, plain_fits)[partly])
            alive = on.any(1).nonzero()[:, 0]
            if len(alive):
                final = final.put(alive, self._finished(problem, final[alive], max_steps))
        calm = (~on.any(1)).nonzero()[:, 0]
        final = final.put(calm, as_undisturbed(problem, plain_fits)[calm])
        return Decision(final, final, best, torch.where(on, final.log_beta, best.log_beta).cpu().numpy())

    def _finished(self, problem: Problem, fits: Fits, max_steps: int) -> Fits:
        fits = settled(problem, fits, CURVE_TOLERANCE, max_steps)
        return stages.with_refitted_smooths(problem, fits, max_steps, CURVE_TOLERANCE)
