"""From a finished search and its tests to the findings."""

import platform
import time

import pandas as pd

from thmm_torch import __version__
from thmm_torch.analysis import (
    cautions,
    cost_tables,
    data_cautions,
    other_kinds,
    radii,
    response_tables,
    smooth_tables,
    tables,
)
from thmm_torch.analysis.findings import Estimate, Findings
from thmm_torch.analysis.setup import Setup
from thmm_torch.extras import installed_version
from thmm_torch.fitting import stages
from thmm_torch.fitting.search import Search
from thmm_torch.inference.decoding import pseudo_residuals
from thmm_torch.inference.detection import Detection
from thmm_torch.inference.parameters import ParameterTables
from thmm_torch.inference.pipeline import Pipeline
from thmm_torch.inference.uncertainty import covariance


def conclude(
    setup: Setup,
    pipeline: Pipeline,
    search: Search,
    detection: Detection | None,
    place: Detection | None,
    seconds: float,
) -> Findings:
    """Decide, and measure the final fit. `seconds` is what the search and the tests took."""
    began = time.perf_counter() - seconds
    problem = setup.problem
    settings = setup.settings
    has_gate = problem.model.groups > 0
    decision = pipeline.decide(search, detection.group_p_values if detection else None)
    intervals = pipeline.kind_of_intervals(problem, decision.final, decision.step, search.plain_fits)
    is_detected = bool(decision.final.on.any())

    curves = tables.profile_curves(intervals, decision.best) if has_gate and settings.search.protocol.scans else {}
    limits = {g: intervals.threshold(g, curve).interval for g, curve in curves.items() if decision.final.on[0, g]}
    thresholds = pd.DataFrame(columns=tables.THRESHOLD_COLUMNS)
    if has_gate:
        thresholds = tables.thresholds(setup, decision, detection, place, limits)
    final = stages.in_order(problem, decision.final)
    smooths, animal_effects = smooth_tables.smooths(setup, final)
    was_in_order = final.theta.equal(decision.final.theta)
    uncertainty = intervals.covariance if was_in_order else covariance(problem, final, is_smooth=intervals.is_smooth)
    changes = ParameterTables(problem, final, uncertainty, setup.rows.table).emission_changes()
    changes = changes if is_detected else [response_tables.not_detected(change) for change in changes]
    parameters = intervals.parameters(setup.rows.timeline.step_seconds) if is_detected else {}
    optima = tables.optima(search)
    residuals = pseudo_residuals(problem, final, seed=0, spread_zeros=True)
    advice = other_kinds.advise(setup, final, search.plain_fits, residuals)
    warnings = [
        *cautions.about_the_choices(setup),
        *cautions.about_the_fit(setup, final),
        *cautions.about_the_states(setup, search.plain_fits),
        *cautions.about_the_test(setup, thresholds, intervals, detection),
        *(data_cautions.about_the_distances(setup, thresholds) if has_gate else ()),
        *(cautions.about_the_thresholds(setup, final, thresholds, limits) if has_gate else ()),
        *radii.about_the_zones(problem, final, decision.best),
        *advice.warnings,
        *(cautions.about_the_search(setup, optima) if is_detected or not has_gate else ()),
    ]
    # The test and the threshold's interval allow for these, or do not depend on them.
    lesser_warnings = [
        *cautions.about_the_dependence(setup, intervals, residuals),
        *cautions.about_the_boundaries(setup, final, uncertainty),
    ]
    tests = tables.tests(detection)
    return Findings(
        final=Estimate.of(problem, final),
        step=Estimate.of(problem, decision.step),
        best=Estimate.of(problem, decision.best),
        plain=Estimate.of(problem.plain, search.plain_fits),
        covariance=uncertainty,
        thresholds=thresholds,
        response=response_tables.response(setup, parameters, changes),
        optima=optima,
        tests=tests,
        null_draws=tables.null_draws(detection),
        place_tests=tables.tests(place),
        place_draws=tables.null_draws(place),
        avoidance=cost_tables.avoidance(setup, tests),
        profile=tables.profiles(setup, curves, final, decision.best),
        smooths=smooths,
        animal_effects=animal_effects,
        comparison=detection.comparison if detection else "",
        other_ranges=advice.ranges,
        is_blurred=intervals.is_blurred,
        overdispersion=intervals.overdispersion,
        penalty_strength=float(final.lasso_weight[0]) if is_detected else None,
        warnings=[*warnings, *lesser_warnings],
        lesser_warnings=lesser_warnings,
        notes=setup.notes,
        run=_describe_run(setup, time.perf_counter() - began),
    )


def _describe_run(setup: Setup, seconds: float) -> dict:
    packages = ("torch", "lightning", "llvmlite", "numpy", "pandas", "formulaic")
    installed = {name: installed_version(name) for name in packages}
    return {
        "data": setup.rows.table.name,
        "sources": setup.given_sources,
        "device": str(setup.problem.compute.search_device),
        "kernel": type(setup.problem.kernel).__name__,
        "precision": setup.problem.compute.precision,
        "seconds": round(seconds, 1),
        "versions": {"python": platform.python_version(), "thmm-torch": __version__} | installed,
    }
