"""The bootstrap and the cutoff study of a finished fit, as tables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from thmm_torch.analysis.setup import Setup
from thmm_torch.errors import InputError
from thmm_torch.fitting import curves, stages
from thmm_torch.fitting.fits import Fits
from thmm_torch.fitting.problem import Problem
from thmm_torch.inference.bootstrap import FEWEST_UNITS, Bootstrap
from thmm_torch.inference.pipeline import Pipeline
from thmm_torch.options import check_integer, check_number, listed
from thmm_torch.wording import counted

DRAW_COLUMNS = ["replicate", "group", "estimate", "detected"]
BOOTSTRAP_COLUMNS = ["group", "estimate", "lower", "upper", "detection_rate", "replicates", "resampling", "note"]
_SAVED_STARTS = 24  # a scan has none, but the manifest of a bootstrap holds a number


def bootstrap_job(
    setup: Setup, final: Fits, plain_fit: Fits, unit: str | None, starts: int | None, seed: int | None
) -> Bootstrap:
    """Check a user's options, and fill in the others from the fit's settings."""
    settings = setup.settings
    latent = setup.model.latent
    usual_starts = setup.settings.search.protocol.replicate_starts
    if setup.scale and starts is not None and usual_starts is None:
        raise InputError("starts is for the bootstrap of method='paper'; the global method scans instead.")
    search = replace(settings.search, starts=(usual_starts or _SAVED_STARTS) if starts is None else starts)
    seed = settings.seed if seed is None else check_integer("seed", seed, 0)
    units = setup.rows.unit_of_track(_unit_column(setup, unit))
    animals = setup.problem.bound.animals.of_track
    if latent and len(set(zip(animals.tolist(), units, strict=True))) > animals.max() + 1:
        raise InputError(f"unit={unit!r} splits an animal, but {latent.option} needs whole animals. Leave unit out.")
    return Bootstrap(setup.problem, final, plain_fit, search, settings.detection, seed, units)


def _unit_column(setup: Setup, unit: str | None) -> str | None:
    """The column whose tracks are resampled together. A model that sums over animals' classes resamples animals."""
    return setup.rows.timeline.column if unit is None and setup.model.latent else unit


def draws_table(bootstrap: Bootstrap, numbers: range, log_beta: np.ndarray, detected: np.ndarray) -> pd.DataFrame:
    """Tabulate replicates [replicates, G], with a row for each replicate and group."""
    problem = bootstrap.problem
    groups = problem.model.group_names
    return pd.DataFrame(
        {
            "replicate": np.repeat(numbers, len(groups)),
            "group": groups * len(numbers),
            "estimate": problem.user_thresholds(log_beta).ravel(),
            "detected": detected.ravel(),
        }
    )


def describe_resampling(setup: Setup, bootstrap: Bootstrap, unit: str | None) -> str:
    unit = _unit_column(setup, unit)
    count = int(bootstrap.unit_of_track.max()) + 1
    if unit is None:
        units = f"{count} track(s)"
    elif unit == setup.rows.timeline.column:
        units = counted(count, "animal")
    else:
        units = f"{counted(count, 'set')} of tracks with the same {unit}"
    if bootstrap.is_parametric:
        source = "the fit" if bootstrap.final.on.any() else "the fit with no threshold"
        return f"parametric: simulated from {source}, as {units} are too few to resample ({FEWEST_UNITS} are needed)"
    return f"resampled {units}"


def bootstrap_table(
    draws: pd.DataFrame, thresholds: pd.DataFrame, resampling: str, level: float = 0.95
) -> pd.DataFrame:
    """Percentile limits and the detection rate, a row a group."""
    rows = []
    for group, estimate in zip(thresholds["group"], thresholds["estimate"], strict=True):
        of_group = draws[draws["group"] == group]
        values = of_group["estimate"].dropna().to_numpy(float)
        # Weibull's positions: a new draw falls between the limits with the stated chance, however few there are.
        shares = [(1 - level) / 2, (1 + level) / 2]
        limits = np.quantile(values, shares, method="weibull") if len(values) else [np.nan] * 2
        note = ""
        if len(values) < len(of_group):
            note = f"{len(values)} of {len(of_group)} replicates have a threshold here"
        rows.append([group, estimate, *limits, float(of_group["detected"].mean()), len(of_group), resampling, note])
    return pd.DataFrame(rows, columns=BOOTSTRAP_COLUMNS)


def cutoff_table(setup: Setup, plain_fit: Fits, cutoffs: Sequence[float]) -> pd.DataFrame:
    """Run the whole search again at each baseline cutoff, all in one batch. No test is run."""
    scale = setup.scale
    problem = setup.problem
    search = setup.settings.search
    if setup.model.encoding.zones:
        raise InputError("cutoffs are for a Threshold. A Zone has no baseline cutoff, so leave them out.")
    cutoffs = listed(cutoffs)
    if not pd.api.types.is_list_like(cutoffs) or not len(cutoffs):
        raise InputError(f"cutoffs is {cutoffs!r}; give a list of values of {scale.threshold.column}.")
    values = [check_number("A cutoff", value, 0 if scale.threshold.is_distance else -np.inf) for value in cutoffs]
    floors = torch.from_numpy(np.stack([scale.floor(value) for value in values])).to(problem.data.device)
    widest = Problem.of(problem.model, replace(problem.data, floor=floors.amin(0)), problem.compute, problem.kernel)
    if search.protocol.scans and not widest.cuts.possible.any():
        raise InputError(f"The cutoffs {values} leave too few rows of {scale.threshold.column} open to a threshold.")
    pipeline = Pipeline(widest, [setup.settings.seed] * len(values), search, setup.settings.detection)
    best = pipeline.search(plain_fit.repeat(len(values)), floors).best
    best = curves.fit_curves(search.penalised(widest), best, stages.RANKING, search.max_steps)
    # A threshold beyond its cutoff acts as one at the cutoff.
    log_beta = torch.minimum(best.log_beta, -floors.clamp(min=1e-300).log())
    opens = stages.opens(widest, best).cpu().numpy()
    groups = len(scale.groups)
    return pd.DataFrame(
        {
            "cutoff": np.repeat(values, groups),
            "group": scale.groups * len(values),
            "estimate": np.where(opens, problem.user_thresholds(log_beta.cpu().numpy()), np.nan).ravel(),
            "rows_exposed": (widest.rows_beyond(best.with_log_beta(log_beta)).cpu().numpy() * opens).ravel(),
            "log_likelihood": np.repeat(best.log_likelihood.cpu().numpy(), groups),
            "note": np.where(opens, "", "the fit has no threshold here").ravel(),
        }
    )
