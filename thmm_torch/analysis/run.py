"""Fit, test and measure: from a set-up to its findings."""

import platform
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata

import numpy as np
import pandas as pd

from thmm_torch import __version__
from thmm_torch.analysis import cautions, data_cautions, response_tables, smooth_tables, tables
from thmm_torch.analysis.comparison import describe_comparison
from thmm_torch.analysis.findings import Estimate, Findings
from thmm_torch.analysis.setup import Setup
from thmm_torch.fitting import stages
from thmm_torch.fitting.job import J
from thmm_torch.fitting.search import Search
from thmm_torch.inference.decision import Decision, decide
from thmm_torch.inference.decoding import pseudo_residuals
from thmm_torch.inference.detection import Detection
from thmm_torch.inference.intervals import Response
from thmm_torch.inference.parameters import ParameterTables
from thmm_torch.inference.uncertainty import covariance

Runner = Callable[[str, J], J]


def analyse(setup: Setup, run: Runner) -> Findings:
    """`run` takes each long job, with a name, to its end."""
    began, problem, settings = time.perf_counter(), setup.problem, setup.settings
    search = run("search", Search(problem, settings.search, [settings.seed]))
    null, detection, has_gate = search.null, None, problem.model.groups > 0
    if has_gate and settings.detection.test != "none":
        detection = run("test", Detection(problem, null, [settings.seed], settings.detection))
    p_values = detection.group_p_values if detection else np.full((1, problem.model.groups), np.nan)
    significant = p_values <= settings.detection.alpha if detection else None
    decision = (
        decide(problem, search, significant, partial(run, "final"))
        if has_gate
        else Decision(null, null, null, p_values)
    )
    response, is_detected = Response(problem, decision.final, decision.step, null), bool(decision.final.on.any())

    curves = tables.profile_curves(response, decision.best) if has_gate and settings.search.method == "global" else {}
    intervals = {g: response.threshold(g, curve).interval for g, curve in curves.items() if decision.final.on[0, g]}
    thresholds = pd.DataFrame(columns=tables.THRESHOLD_COLUMNS)
    if has_gate:
        thresholds = tables.thresholds(setup, decision, p_values[0], intervals)
    final = stages.in_order(problem, decision.final)
    smooths, animal_effects = smooth_tables.smooths(setup, final)
    uncertainty = covariance(problem, final, is_smooth=response.is_a_curve)
    changes = ParameterTables(problem, final, uncertainty, setup.rows.table).emission_changes()
    changes = changes if is_detected else [response_tables.not_detected(change) for change in changes]
    optima, residuals = tables.optima(search), pseudo_residuals(problem, final, seed=0, spread_zeros=True)
    warnings = [
        *cautions.about_the_choices(setup),
        *(data_cautions.about_the_distances(setup, thresholds) if has_gate else ()),
        *(cautions.about_the_thresholds(setup, thresholds, intervals, detection) if has_gate else ()),
        *cautions.about_the_kind_of_response(setup, final, residuals),
        *cautions.about_the_dependence(setup, response, residuals, detection),
        *(cautions.about_the_search(optima, problem.stepped is problem) if is_detected or not has_gate else ()),
        *cautions.about_the_fit(setup, final, uncertainty),
    ]
    return Findings(
        final=Estimate.of(problem, final),
        step=Estimate.of(problem, decision.step),
        best=Estimate.of(problem, decision.best),
        null=Estimate.of(problem.plain, null),
        covariance=uncertainty,
        thresholds=thresholds,
        response=response_tables.response(setup, response.parameters() if is_detected else {}, changes),
        optima=optima,
        tests=tables.tests(detection) if detection else pd.DataFrame(columns=tables.TEST_COLUMNS),
        null_draws=tables.null_draws(detection) if detection else pd.DataFrame(columns=tables.NULL_COLUMNS),
        profile=tables.profiles(setup, curves, final, decision.best),
        smooths=smooths,
        animal_effects=animal_effects,
        comparison=describe_comparison(detection) if detection else "",
        overdispersion=response.overdispersion,
        penalty_strength=float(final.lasso_weight[0]) if is_detected else None,
        warnings=warnings,
        notes=setup.notes,
        run=_describe_run(setup, time.perf_counter() - began),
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
