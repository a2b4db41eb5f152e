"""Digests of a fit's data and settings, by which saved work knows whether it belongs to them."""

import hashlib
import json
from collections.abc import Iterable

import numpy as np

from thmm_torch.analysis.setup import Setup


def fingerprint(setup: Setup) -> str:
    """Digest a fit's data and settings.

    Covariates are hashed as they were read, since a computed log may differ in its last bit between processors.
    """
    table = setup.rows.table
    data = setup.problem.data
    arrays = []
    for design in setup.model.encoding.designs.values():
        for column, kind in design.covariates.items():
            if kind == "label":
                arrays.append(np.frombuffer(json.dumps(table.text(column).tolist()).encode(), dtype=np.uint8))
            else:
                arrays.append(table.numbers(column) if kind == "number" else table.times(column))
    arrays += [tensor.cpu().numpy() for tensor in (*data.observations.values(), *data.exposures)]
    arrays += [tensor.cpu().numpy() for tensor in data.gate_data.tensors()] if data.gate_data else []
    arrays += [setup.rows.order.rows, data.tracks.starts, data.timeline.animal, data.timeline.tick]
    settings = setup.settings.to_plain()
    del settings["detection"]["null"]  # the search does not depend on it, and a test knows its own
    if setup.rows.scene is not None:
        settings["sources"] = setup.rows.scene.sources.fingerprint
    elif threshold := settings["model"]["threshold"]:
        # An option that is not in use leaves the digest as it was before the option existed.
        settings["model"]["threshold"] = {key: x for key, x in threshold.items() if key != "error" or x is not None}
    return digest_of([settings, setup.problem.compute.precision], arrays, sort_keys=True)


def digest_of(settings: object, arrays: Iterable[np.ndarray], sort_keys: bool) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=sort_keys).encode())
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()
