"""Unfinished work of earlier releases: a fit's checkpoints, and the folders of studies and bootstraps."""

from typing import Any

import torch

from thmm_torch.analysis.fingerprint import digest_of
from thmm_torch.analysis.setup import Setup

Record = dict[str, Any]
_THRESHOLD_IN_FORMAT_1 = ("column", "disturbed", "by", "baseline_beyond", "baseline_quantile", "min_rows")
_SCENARIO_KEYS_ADDED = {
    "misfit": None,
    "exposure_memory": 0.97,
    "slope": None,
    "animal_sd": None,
    "duration": 0,
    "fieldwork": None,
}


def earlier_fingerprints(setup: Setup) -> list[str]:
    """List the fingerprint that format 1 gave the same fit, if it could describe it."""
    settings = setup.settings.to_plain()
    data = setup.problem.data
    threshold = setup.settings.model.threshold
    if setup.model.mixture or (threshold and (threshold.extensions() or threshold.missing == "unknown")):
        return []
    del settings["animal"], settings["model"]["mixtures"], settings["detection"]["null"]
    if threshold:
        settings["model"]["threshold"] = {name: settings["model"]["threshold"][name] for name in _THRESHOLD_IN_FORMAT_1}
    tensors = (*data.observations.values(), *data.designs.values(), *data.exposures)
    arrays = [*(tensor.cpu().numpy() for tensor in tensors), data.tracks.starts]
    return [digest_of([settings, setup.problem.compute.precision], arrays, sort_keys=False)]


def saved_fits(tensors: Record, no_effects: Any) -> Record:
    """Bring saved fits up to date. Format 1 had no random effects, and another name for lambda."""
    return {"effects": no_effects} | {"lasso_weight" if name == "strength" else name: x for name, x in tensors.items()}


def checkpoint(state: Record, test: str) -> Record:
    """Bring up to date the state of a search or of a test."""
    if "batches" in state:
        batches = {name.replace("null", "plain"): saved_fits(x, torch.zeros(0)) for name, x in state["batches"].items()}
        return state | {"batches": batches}
    if "measures" in state:
        return state
    # Releases 0.1 and 0.2 kept the statistics alone, which cannot be added to for a score. That quick test starts anew.
    rows = torch.cat([state["observed"][0, :, None], state["draws"][0]], 1)
    return {
        "nulls": state.get("nulls", ["model"] * len(rows)) if test == "lr" and state["sources"] else [],
        "measures": {(0, column): row[~row.isnan(), None].clamp(min=0) for column, row in enumerate(rows)},
        "fits_without": [saved_fits(tensors, torch.zeros(0)) for tensors in state["sources"]],
    }


def piece(record: Record) -> Record:
    return record | {key: saved_fits(record[key], ["float64", []]) for key in ("fits", "step") if key in record}


def is_same_fit(saved: Record, identity: Record) -> bool:
    """Whether saved work is of this fit. Format 1's digest changes with the processor, so its likelihood must tell."""
    return saved == identity if "digest" in saved else saved["log_likelihood"] == identity["log_likelihood"]


def null_to_go_on_with(saved: Record, wanted: str) -> str:
    """Choose a resumed study's null. Format 1 drew from the model, and goes on so unless another is asked for."""
    return "model" if "null" not in saved and wanted == "auto" else wanted


def spelt_as(saved: Record, settings: Record) -> Record:
    """Write a study's or a bootstrap's settings as the release that saved these did, where they mean the same."""
    settings = dict(settings)
    if "fit" in saved and "fit" in settings and is_same_fit(saved["fit"], settings["fit"]):
        settings["fit"] = saved["fit"]
    if "null" not in saved and settings.get("null") == "model":
        del settings["null"]
    if "scenario" in saved and "scenario" in settings:
        unset = {key for key, usual in _SCENARIO_KEYS_ADDED.items() if settings["scenario"][key] == usual}
        settings["scenario"] = {
            k: x for k, x in settings["scenario"].items() if k in saved["scenario"] or k not in unset
        }
    return settings
