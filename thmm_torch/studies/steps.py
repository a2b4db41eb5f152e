"""The steps of `fit`, on a batch of data sets. Each gives a record of plain values for every data set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from thmm_torch.fitting import stages
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.inference.choice import pipeline_for
from thmm_torch.inference.detection import DetectionSettings
from thmm_torch.inference.pipeline import Pipeline
from thmm_torch.studies.populations import emission_estimates
from thmm_torch.studies.rules import PLAIN, RULES, Rule
from thmm_torch.studies.shards import Record


@dataclass(frozen=True, eq=False)
class Batch:
    """Some data sets of a study, which take their steps together.

    A step takes what it needs from the saved records of earlier ones, so a resumed study is like any other.
    """

    problem: Problem  # with a sample a data set
    seeds: list[int]
    search: SearchSettings
    detection: DetectionSettings
    saved: Callable[[str], list[Record]]

    def take(self, step: str) -> list[Record]:
        kind, _, name = step.partition("_")
        if kind == PLAIN:
            return self._plain()
        if kind == "search":
            return self._search(name)
        if kind == "test":
            return self._test(name)
        if kind == "final":
            return self._final(RULES[name])
        return self._limits(RULES[name])

    def _pipeline(self, method: str, test: str = "none") -> Pipeline:
        return pipeline_for(self.problem)(
            self.problem, self.seeds, replace(self.search, method=method), replace(self.detection, test=test)
        )

    def _plain(self) -> list[Record]:
        search = pipeline_for(self.problem).kind_of_search(self.problem, self.search, self.seeds)
        search.step()
        return [
            {"fits": _packed(search.plain_fits[[case]], curvature=True), "log_likelihood": value}
            for case, value in enumerate(search.plain_fits.log_likelihood.tolist())
        ]

    def _search(self, method: str) -> list[Record]:
        search = self._pipeline(method).search(self._fits(PLAIN, self.problem))
        starts = len(search.fits) // len(self.seeds)
        problem = search.problem
        fits = search.fits
        baseline = search.plain_fits.log_likelihood.repeat_interleave(starts)
        score = stages.penalised_likelihood(problem, fits)
        by_start = {
            "gain": fits.log_likelihood - baseline,
            "rank_score": score.masked_fill(stages.collapsed(problem, fits), -torch.inf) - baseline,
            "opens": stages.opens(problem, fits),
        }
        parts = [slice(case * starts, (case + 1) * starts) for case in range(len(self.seeds))]
        return [
            {"fits": _packed(fits[part])} | {name: values[part].tolist() for name, values in by_start.items()}
            for part in parts
        ]

    def _test(self, test: str) -> list[Record]:
        pipeline = self._pipeline(self.search.method, test)
        plain_fits = self._fits(PLAIN, self.problem)
        done = pipeline.test(plain_fits)
        assert done is not None
        found = {"p_value": done.group_p_values, "joint_p_value": done.p_values[:, 0]}
        if place := pipeline.test_place(plain_fits, done):
            found["p_place"] = place.group_p_values
        nulls = "+".join(dict.fromkeys(null.name for null in done.nulls))
        return [record | {"null": nulls} for record in _records(found)]

    def _final(self, rule: Rule) -> list[Record]:
        problem = self.problem
        pipeline = self._pipeline(rule.method)
        p_values = None
        plain_fits = self._fits(PLAIN, problem)
        starts = self._fits(rule.search_step, problem.stepped)
        if rule.test != "none":
            p_values = np.array([record["p_value"] for record in self.saved(rule.test_step)])
        search = pipeline.finished_search(plain_fits, starts)
        final, step, best, log_beta = pipeline.decide(search, p_values)
        records = _records(
            {
                "estimate": problem.user_thresholds(log_beta),
                "beta0": np.nan_to_num(np.exp(log_beta)),
                "detected": final.on,
                "lambda": torch.where(final.on.any(1), final.lasso_weight, best.lasso_weight),
                "log_likelihood": final.log_likelihood,
                "gain": best.log_likelihood - plain_fits.log_likelihood,
            }
        )
        emissions = _records(emission_estimates(problem.model, final.theta))
        is_curved = not problem.model.is_step  # then profiles go on from these fits' own curvature
        for case, record in enumerate(records):
            record["emissions"] = emissions[case]
            record["fits"] = _packed(final[[case]], curvature=is_curved)
            if is_curved:
                record["step"] = _packed(step[[case]], curvature=True)
        return records

    def _limits(self, rule: Rule) -> list[Record]:
        problem = replace(self.search, method=rule.method).penalised(self.problem)
        records = []
        plain_fits = self._fits(PLAIN, problem)
        final = self._fits(rule.final_step, problem)
        step = final if problem.model.is_step else self._fits(rule.final_step, problem, "step")
        for case, on in enumerate(final.on.tolist()):
            intervals = pipeline_for(problem).kind_of_intervals(
                problem, final[[case]], step[[case]], plain_fits[[case]]
            )
            limits = np.full((len(on), 2), np.nan)
            parameters = intervals.parameters() if any(on) else {}
            for group in np.flatnonzero(on).tolist():
                limits[group] = intervals.threshold(group, intervals.threshold_profile(group)).interval[:2]
            others = {name: [found.estimate, *found.interval[:2]] for name, found in parameters.items()}
            records.append({"lower": limits[:, 0].tolist(), "upper": limits[:, 1].tolist(), "response": others})
        return records

    def _fits(self, step: str, problem: Problem, key: str = "fits") -> Fits:
        return Fits.cat([problem.saved_fits(_unpacked(x[key], case)) for case, x in enumerate(self.saved(step))])


def _records(columns: Mapping[str, Tensor | np.ndarray]) -> list[Record]:
    """Turn columns [cases, ...] into a record a case."""
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _packed(fits: Fits, curvature: bool = False) -> Record:
    """Turn fits into JSON's types.

    Refits take their curvature from the plain HMM, so that of other fits, the bulk of their size, is not kept.
    """
    left_out = ("sample",) if curvature else ("sample", "inverse_hessian")
    return {
        name: [str(tensor.dtype).removeprefix("torch."), tensor.tolist()]
        for name, tensor in fits.tensors().items()
        if name not in left_out
    }


def _unpacked(packed: Record, sample: int) -> dict[str, Tensor]:
    tensors = {name: torch.from_numpy(np.array(values, dtype=kind)) for name, (kind, values) in packed.items()}
    theta = tensors["theta"]
    tensors.setdefault("inverse_hessian", torch.diag_embed(torch.zeros_like(theta)))
    return tensors | {"sample": torch.full((len(theta),), sample)}
