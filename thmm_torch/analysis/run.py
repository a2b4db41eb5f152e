"""Fit, test and measure: from a set-up to its findings."""

import platform
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata

import numpy as np
import pandas as pd

from thmm_torch import __version__
from thmm_torch.analysis import cautions, tables
from thmm_torch.analysis.findings import Estimate, Findings
from thmm_torch.analysis.setup import Setup
from thmm_torch.fitting.job import J
from thmm_torch.fitting.search import Search
from thmm_torch.inference.decision import decide
from thmm_torch.inference.detection import Detection
from thmm_torch.inference.uncertainty import covariance

Runner = Callable[[str, J], J]


def analyse(setup: Setup, run: Runner) -> Findings:
    """`run` takes each long job, with a name, to its end."""
    began, problem, settings = time.perf_counter(), setup.problem, setup.settings
    search = run("search", Search(problem, settings.search, [settings.seed]))
    final = best = null = search.null
    tests, curves = pd.DataFrame(columns=tables.TEST_COLUMNS), {}
    warnings = list(cautions.about_the_choices(setup))
    thresholds = pd.DataFrame(columns=tables.THRESHOLD_COLUMNS)
    if problem.model.groups:
        p_values, significant = np.full((1, problem.model.groups), np.nan), None
        if settings.detection.test != "none":
            detection = run("test", Detection(problem, null, [settings.seed], settings.detection))
            tests, p_values = tables.tests(detection), detection.group_p_values
            significant = p_values <= settings.detection.alpha
        final, best, log_beta = decide(search, significant, partial(run, "final"))
        if settings.search.method == "global":
            curves = tables.profile_curves(setup, final, best, null)
        thresholds = tables.thresholds(setup, log_beta[0], final.on[0].cpu().numpy(), p_values[0], curves)
        warnings += cautions.about_the_thresholds(setup, thresholds, tests)
    if not settings.model.labels_are_pinned:
        final = final.but(theta=problem.model.in_state_order(final.theta))
    spread, optima = covariance(problem, final), tables.optima(search)
    if len(tests) and final.on.any():
        warnings += cautions.about_the_residuals(setup, final)
    if final.on.any() or not problem.model.groups:
        warnings += cautions.about_the_search(optima)
    return Findings(
        Estimate.of(final),
        Estimate.of(best),
        Estimate.of(null),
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


def _describe_run(setup: Setup, seconds: float) -> dict:
    packages = ("torch", "lightning", "llvmlite", "numpy", "pandas", "formulaic")
    installed = {name: _version(name) for name in packages}
    return {
        "data": setup.rows.table.name,
        "device": str(setup.problem.compute.search_device),
        "kernel": type(setup.problem.kernel).__name__,
        "precision": setup.problem.compute.precision,
        "seconds": round(seconds, 1),
        "versions": {"python": platform.python_version(), "thmm-torch": __version__} | installed,
    }


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
