"""Digests of a fit's data and settings, by which saved work knows whether it belongs to them."""

import hashlib
import json
from collections.abc import Iterable

import numpy as np

from thmm_torch.analysis.setup import Setup

_THRESHOLD_IN_FORMAT_1 = ("column", "disturbed", "by", "baseline_beyond", "baseline_quantile", "min_rows")


def fingerprint(setup: Setup) -> str:
    """It hashes covariates as they were read, since a computed log may differ in its last bit between processors."""
    table, data, arrays = setup.rows.table, setup.problem.data, []
    for design in setup.model.encoding.designs.values():
        for column, kind in design.covariates.items():
            if kind == "label":
                arrays.append(np.frombuffer(json.dumps(table.text(column).tolist()).encode(), dtype=np.uint8))
            else:
                arrays.append(table.numbers(column) if kind == "number" else table.times(column))
    arrays += [tensor.cpu().numpy() for tensor in (*data.observations.values(), *data.exposures)]
    arrays += [setup.rows.order.rows, data.tracks.starts, data.timeline.animal, data.timeline.tick]
    settings = setup.settings.to_plain()
    del settings["detection"]["null"]  # the search does not depend on it, and a test knows its own
    return _digest([settings, setup.problem.compute.precision], arrays, sort_keys=True)


def fingerprints(setup: Setup) -> list[str]:
    """That, and the one that format 1 gave the same fit, if it could describe it."""
    settings, data, threshold = setup.settings.to_plain(), setup.problem.data, setup.settings.model.threshold
    if setup.model.mixture or (threshold and (threshold.extensions() or threshold.missing == "unknown")):
        return [fingerprint(setup)]
    del settings["animal"], settings["model"]["mixtures"], settings["detection"]["null"]
    if threshold:
        settings["model"]["threshold"] = {name: settings["model"]["threshold"][name] for name in _THRESHOLD_IN_FORMAT_1}
    tensors = (*data.observations.values(), *data.designs.values(), *data.exposures)
    arrays = [*(tensor.cpu().numpy() for tensor in tensors), data.tracks.starts]
    return [fingerprint(setup), _digest([settings, setup.problem.compute.precision], arrays, sort_keys=False)]


def _digest(settings: object, arrays: Iterable[np.ndarray], sort_keys: bool) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=sort_keys).encode())
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()
