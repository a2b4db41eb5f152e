"""Fit, test and measure: from a set-up to its findings."""

import platform
import time
from collections.abc import Callable
from importlib import metadata
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.analysis import cautions, tables
from thmm_torch.analysis.findings import Estimate, Findings
from thmm_torch.analysis.setup import Setup
from thmm_torch.fitting import stages
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.job import J
from thmm_torch.fitting.search import Search
from thmm_torch.inference import quick_search
from thmm_torch.inference.detection import Detection, as_undisturbed
from thmm_torch.inference.uncertainty import covariance

Runner = Callable[[str, J], J]


class _Decided(NamedTuple):
    final: Fits
    best: Fits
    thresholds: pd.DataFrame
    detection: Detection | None
    curves: dict


def analyse(setup: Setup, run: Runner) -> Findings:
    """`run` takes each long job, with a name, to its end."""
    began, problem, settings = time.perf_counter(), setup.problem, setup.settings
    search = run("search", Search(problem, settings.search, [settings.seed]))
    if problem.model.groups:
        final, best, thresholds, detection, curves = _decide(setup, search, run)
    else:
        final, best, detection, curves = search.null, search.null, None, {}
        thresholds = pd.DataFrame(columns=tables.THRESHOLD_COLUMNS)
    if not settings.model.labels_are_pinned:
        final = final.but(theta=problem.model.in_state_order(final.theta))
    spread, optima, tests = covariance(problem, final), tables.optima(search), tables.tests(detection)
    warnings = [*cautions.about_the_thresholds(setup, thresholds, tests)] if problem.model.groups else []
    if final.on.any() or not problem.model.groups:
        warnings += cautions.about_the_search(optima)
    return Findings(
        *(Estimate.of(fit) for fit in (final, best, search.null)),
        spread,
        thresholds,
        optima,
        tests,
        tables.profiles(setup, curves),
        float(final.strength[0]) if final.on.any() else None,
        [*warnings, *cautions.about_the_fit(setup, final, spread)],
        setup.notes,
        _describe_run(setup, time.perf_counter() - began),
    )


def _decide(setup: Setup, search: Search, run: Runner) -> _Decided:
    problem, settings, null = setup.problem, setup.settings, search.null
    best = search.best.but(on=stages.opens(problem, search.best))
    detection, p_values, allowed = None, np.full(problem.model.groups, np.nan), best.on[0]
    if settings.detection.test != "none":
        detection = run("test", Detection(problem, null, [settings.seed], settings.detection))
        p_values = detection.group_p_values[0]
        allowed = torch.from_numpy(p_values <= settings.detection.alpha).to(allowed.device)
    final = _final(setup, search, best, allowed, run)

    is_global = settings.search.method == "global"
    candidates = quick_search.candidates(problem, null, best) if is_global else best.log_beta
    has_candidate = problem.cuts.possible if is_global else best.on[0]
    log_beta = torch.where(final.on[0], final.log_beta[0], torch.where(has_candidate, candidates[0], torch.nan))
    curves = tables.profile_curves(setup, final, best, null) if is_global else {}
    thresholds = tables.thresholds(setup, log_beta.cpu().numpy(), final.on[0].cpu().numpy(), p_values, curves)
    return _Decided(final, best, thresholds, detection, curves)


def _final(setup: Setup, search: Search, best: Fits, allowed: Tensor, run: Runner) -> Fits:
    """The best fit with thresholds in the allowed groups [G] only."""
    if not allowed.any() or not best.on.any():
        return as_undisturbed(setup.problem, search.null)
    if (best.on[0] & ~allowed).any():
        best = run("final", search.restricted(allowed)).best
    return setup.problem.evaluate(best.but(on=stages.opens(setup.problem, best)))


def _describe_run(setup: Setup, seconds: float) -> dict:
    packages = ("thmm-torch", "torch", "lightning", "llvmlite", "numpy", "pandas", "formulaic")
    return {
        "data": setup.rows.table.name,
        "device": str(setup.problem.compute.search_device),
        "kernel": type(setup.problem.kernel).__name__,
        "precision": setup.problem.compute.precision,
        "seconds": round(seconds, 1),
        "versions": {"python": platform.python_version()} | {name: _version(name) for name in packages},
    }


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
