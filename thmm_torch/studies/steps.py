"""The steps of `fit`, on a batch of data sets. Each gives a record of plain values for every data set."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from thmm_torch.analysis.findings import user_thresholds
from thmm_torch.fitting import stages
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.job import run
from thmm_torch.fitting.problem import Problem
from thmm_torch.fitting.search import Search, restrained
from thmm_torch.fitting.settings import SearchSettings
from thmm_torch.inference import profile, quick_search
from thmm_torch.inference.detection import Detection, DetectionSettings, as_undisturbed
from thmm_torch.studies.populations import emission_estimates
from thmm_torch.studies.rules import PLAIN, RULES, Rule
from thmm_torch.studies.shards import Record

_PROFILE_POINTS = 24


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
        null, starts = self._fits(PLAIN), self.search.starts
        search = run(Search(self.problem, replace(self.search, method=method), self.seeds, null=null))
        problem, fits, baseline = search.problem, search.fits, null.log_likelihood.repeat_interleave(starts)
        by_start = {
            "gain": fits.log_likelihood - baseline,
            "rank_score": stages.soundness(problem, fits, stages.penalised_likelihood(problem, fits)) - baseline,
            "opens": stages.opens(problem, fits),
        }
        parts = [slice(case * starts, (case + 1) * starts) for case in range(len(self.seeds))]
        return [
            {"fits": _packed(fits[part])} | {name: values[part].tolist() for name, values in by_start.items()}
            for part in parts
        ]

    def _test(self, test: str) -> list[Record]:
        problem = restrained(self.problem, self.search)
        done = run(Detection(problem, self._fits(PLAIN), self.seeds, replace(self.detection, test=test)))
        return _records({"p_value": done.group_p_values, "joint_p_value": done.p_values[:, 0]})

    def _final(self, rule: Rule) -> list[Record]:
        null, fits = self._fits(PLAIN), self._fits(rule.search_step)
        cases = torch.arange(len(null), device=null.sample.device)
        search = self._resumed(rule, null, fits, cases)
        problem, best = search.problem, search.best
        best = best.but(on=stages.opens(problem, best))
        allowed = best.on
        if rule.test != "none":
            p_values = np.array([record["p_value"] for record in self.saved(rule.test_step)])
            allowed = torch.from_numpy(p_values <= self.detection.alpha).to(allowed.device)

        final = as_undisturbed(problem, null)
        keeps_any, drops_any = allowed.any(1) & best.on.any(1), (best.on & ~allowed).any(1)
        final = _with_fits(problem, final, cases[keeps_any & ~drops_any], best[keeps_any & ~drops_any])
        for groups in {tuple(row) for row in allowed[keeps_any & drops_any].tolist()}:
            kept = allowed.new_tensor(groups)
            alike = cases[keeps_any & drops_any & (allowed == kept).all(1)]
            final = _with_fits(problem, final, alike, run(self._resumed(rule, null, fits, alike).restricted(kept)).best)

        if rule.method == "global":
            candidates = torch.where(problem.cuts.possible, quick_search.candidates(problem, null, best), torch.nan)
        else:
            candidates = torch.where(best.on, best.log_beta, torch.nan)
        log_beta = torch.where(final.on, final.log_beta, candidates).cpu().numpy()
        records = _records(
            {
                "estimate": user_thresholds(problem, log_beta),
                "beta0": np.nan_to_num(np.exp(log_beta)),
                "detected": final.on,
                "lambda": torch.where(final.on.any(1), final.strength, best.strength),
                "log_likelihood": final.log_likelihood,
                "gain": best.log_likelihood - null.log_likelihood,
            }
        )
        emissions = _records(emission_estimates(problem.model, final.theta))
        return [
            record | {"emissions": emissions[case], "fits": _packed(final[[case]])}
            for case, record in enumerate(records)
        ]

    def _limits(self, rule: Rule) -> list[Record]:
        problem = restrained(self.problem, replace(self.search, method=rule.method))
        null, final = self._fits(PLAIN), self._fits(rule.final_step)
        limits = np.full((2, *final.on.shape), np.nan)
        for case, group in final.on.nonzero().tolist():
            ends = profile.limits(profile.profile(problem, final[[case]], null[[case]], group, _PROFILE_POINTS))[0]
            log_beta = np.append(ends, float(final.log_beta[case, group]))
            values = user_thresholds(problem, log_beta[:, None])[:, group]
            limits[:, case, group] = values.min(), values.max()
        return _records({"lower": limits[0], "upper": limits[1]})

    def _resumed(self, rule: Rule, null: Fits, fits: Fits, cases: Tensor) -> Search:
        """The finished search, on some of the cases."""
        seeds = [self.seeds[case] for case in cases.tolist()]
        search = Search(self.problem, replace(self.search, method=rule.method), seeds, null=null[cases])
        state = search.state_dict()
        state["batches"]["fits"] = fits[torch.isin(fits.sample, cases)].tensors()
        search.load_state_dict(state)
        return search

    def _fits(self, step: str) -> Fits:
        parts = [_unpacked(record["fits"], case) for case, record in enumerate(self.saved(step))]
        return Fits.cat(parts).to(self.problem.data.device)


def _with_fits(problem: Problem, final: Fits, cases: Tensor, fits: Fits) -> Fits:
    return final.put(cases, problem.evaluate(fits.but(on=stages.opens(problem, fits)))) if len(cases) else final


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


def _unpacked(packed: Record, sample: int) -> Fits:
    tensors = {name: torch.from_numpy(np.array(values, dtype=kind)) for name, (kind, values) in packed.items()}
    theta = tensors["theta"]
    tensors.setdefault("inverse_hessian", torch.diag_embed(torch.zeros_like(theta)))
    return Fits(**tensors, sample=torch.full((len(theta),), sample))
