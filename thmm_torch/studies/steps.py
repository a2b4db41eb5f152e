"""The steps of `fit`, on a batch of data sets. Each gives a record of plain values for every data set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from thmm_torch.fitting import stages
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.job import run
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.search import Search, penalised
from thmm_torch.fitting.settings import SearchSettings
from thmm_torch.inference.decision import decide
from thmm_torch.inference.detection import Detection, DetectionSettings
from thmm_torch.inference.intervals import Response
from thmm_torch.studies.populations import emission_estimates
from thmm_torch.studies.rules import PLAIN, RULES, Rule
from thmm_torch.studies.shards import Record


@dataclass(frozen=True, eq=False)
class Batch:
    """A step takes what it needs from the saved records of earlier ones, so a resumed study is like any other."""

    problem: Problem  # with a sample a data set
    seeds: list[int]
    search: SearchSettings
    detection: DetectionSettings
    saved: Callable[[str], list[Record]]

    def take(self, step: str) -> list[Record]:
        kind, _, name = step.partition("_")
        if kind == PLAIN:
            return self._plain()
        if kind in ("search", "test"):
            return self._search(name) if kind == "search" else self._test(name)
        return self._final(RULES[name]) if kind == "final" else self._limits(RULES[name])

    def _plain(self) -> list[Record]:
        search = Search(self.problem, self.search, self.seeds)
        search.step()
        return [
            {"fits": _packed(search.null[[case]], curvature=True), "log_likelihood": value}
            for case, value in enumerate(search.null.log_likelihood.tolist())
        ]

    def _search(self, method: str) -> list[Record]:
        null, starts = self._fits(PLAIN, self.problem.plain), self.search.starts
        search = run(Search(self.problem, replace(self.search, method=method), self.seeds, null=null))
        problem, fits, baseline = search.problem, search.fits, null.log_likelihood.repeat_interleave(starts)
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
        problem = penalised(self.problem, self.search)
        done = run(
            Detection(problem, self._fits(PLAIN, self.problem.plain), self.seeds, replace(self.detection, test=test))
        )
        return _records({"p_value": done.group_p_values, "joint_p_value": done.p_values[:, 0]})

    def _final(self, rule: Rule) -> list[Record]:
        null, settings = self._fits(PLAIN, self.problem.plain), replace(self.search, method=rule.method)
        search = Search.finished(
            self.problem, settings, self.seeds, null, self._fits(rule.search_step, self.problem.stepped)
        )
        problem, significant = penalised(self.problem, settings), None
        if rule.test != "none":
            significant = np.array([record["p_value"] for record in self.saved(rule.test_step)]) <= self.detection.alpha
        final, step, best, log_beta = decide(problem, search, significant)
        records = _records(
            {
                "estimate": problem.user_thresholds(log_beta),
                "beta0": np.nan_to_num(np.exp(log_beta)),
                "detected": final.on,
                "lambda": torch.where(final.on.any(1), final.lasso_weight, best.lasso_weight),
                "log_likelihood": final.log_likelihood,
                "gain": best.log_likelihood - null.log_likelihood,
            }
        )
        emissions = _records(emission_estimates(problem.model, final.theta))
        is_curved = problem.stepped is not problem  # then profiles go on from these fits' own curvature
        return [
            record
            | {"emissions": emissions[case], "fits": _packed(final[[case]], is_curved)}
            | ({"step": _packed(step[[case]], True)} if is_curved else {})
            for case, record in enumerate(records)
        ]

    def _limits(self, rule: Rule) -> list[Record]:
        problem = penalised(self.problem, replace(self.search, method=rule.method))
        null, final = self._fits(PLAIN, problem.plain), self._fits(rule.final_step, problem)
        step = final if problem.stepped is problem else self._fits(rule.final_step, problem, "step")
        records = []
        for case, on in enumerate(final.on.tolist()):
            response, limits = (
                Response(problem, final[[case]], step[[case]], null[[case]]),
                np.full((len(on), 2), np.nan),
            )
            for group in np.flatnonzero(on).tolist():
                limits[group] = response.threshold(group, response.threshold_profile(group)).interval[:2]
            others = {
                name: [own.estimate, *own.interval[:2]]
                for name, own in (response.parameters() if any(on) else {}).items()
            }
            records.append({"lower": limits[:, 0].tolist(), "upper": limits[:, 1].tolist(), "response": others})
        return records

    def _fits(self, step: str, problem: Problem, key: str = "fits") -> Fits:
        return Fits.cat(
            [problem.saved_fits(_unpacked(record[key], case)) for case, record in enumerate(self.saved(step))]
        )


def _records(columns: Mapping[str, Tensor | np.ndarray]) -> list[Record]:
    """From columns [cases, ...] to a record a case."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]


def _packed(fits: Fits, curvature: bool = False) -> Record:
    """Refits take their curvature from the plain HMM, so that of other fits, the bulk of their size, is not kept."""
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
