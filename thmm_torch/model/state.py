"""What a model learned from its data before fitting, as a tensor that travels in its `state_dict`."""

import json
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from thmm_torch.model.assembly import Assembly
from thmm_torch.model.encoding import Encoding
from thmm_torch.reading.table import read_table


def packed(model: Assembly) -> Tensor:
    """Write the encoding as the bytes of JSON, which every way of storing tensors can hold."""
    encoding = model.encoding
    state = {"meaning": _meaning(model), "encoding": encoding.to_saved(), "example": encoding.example.to_dict("list")}
    return torch.tensor(np.frombuffer(json.dumps(state, default=_as_json).encode(), dtype=np.uint8))


def unpacked(model: Assembly, tensor: Tensor) -> Encoding:
    """Read an encoding for the model, and raise a ValueError if it is another model's."""
    state = json.loads(tensor.to("cpu", torch.uint8).numpy().tobytes())
    for name, mine in _meaning(model).items():
        if state["meaning"][name] != mine:
            raise ValueError(f"it was saved with the {name} {state['meaning'][name]}, and this model has {mine}")
    example = pd.DataFrame(state["example"] or {"none": [0]})
    return Encoding.from_saved(model.spec, read_table(example), state["encoding"])


def _meaning(model: Assembly) -> dict[str, Any]:
    """List what must agree for one model's numbers to mean the same in another."""
    threshold = model.spec.threshold
    return {
        "streams": {stream: family.name for stream, family in model.spec.streams.items()},
        "formulas": model.spec.formulas,
        "threshold": threshold and [threshold.column, threshold.disturbed, threshold.by, threshold.shape],
        "zones": [[design.zone.radius, design.zone.through_land] for design in model.encoding.zones],
        "parameters": model.layout.names,
    }


def _as_json(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else dict(value)
