"""Records of arrays as one npz file, with a JSON document in it that says how they nest."""

import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.reading.files import existing_file
from thmm_torch.reading.writing import atomic_write

FORMAT = 2
_Root = TypeVar("_Root")


def flatten(record: Any) -> dict[str, np.ndarray]:
    """Return the arrays to save. A record that uses nothing of a later format keeps its bytes, and its fingerprint."""
    arrays: dict[str, np.ndarray] = {}
    formats = [1]

    def described(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = f"array_{len(arrays)}"
            arrays[name] = value
            return {"array": name}
        if isinstance(value, pd.Categorical):
            return {"codes": described(value.codes), "levels": value.categories.tolist()}
        if is_dataclass(value):
            used = [field for field in fields(value) if "format" not in field.metadata or getattr(value, field.name)]
            formats.extend(field.metadata.get("format", 1) for field in used)
            parts = {field.name: described(getattr(value, field.name)) for field in used}
            return {"record": type(value).__name__, "fields": parts}
        if isinstance(value, Mapping):
            return {"mapping": {key: described(part) for key, part in value.items()}}
        return {"plain": value}

    root = described(record)
    document = json.dumps({"format": max(formats), "root": root})
    return {"document": np.frombuffer(document.encode(), np.uint8), **arrays}


def save(record: Any, path: str | os.PathLike) -> None:
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **flatten(record))  # type: ignore[arg-type]


def load(path: str | os.PathLike, root: type[_Root], parts: Sequence[type]) -> _Root:
    """Rebuild a record, making no classes but those given."""
    path = existing_file(path)
    classes = {kind.__name__: kind for kind in (root, *parts)}

    def built(node: dict[str, Any]) -> Any:
        if "array" in node:
            return arrays[node["array"]]
        if "codes" in node:
            return pd.Categorical.from_codes(built(node["codes"]), node["levels"] or np.empty(0))
        if "record" in node:
            return classes[node["record"]](**{name: built(part) for name, part in node["fields"].items()})
        if "mapping" in node:
            return {key: built(part) for key, part in node["mapping"].items()}
        return node["plain"]

    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            document = json.loads(arrays["document"].tobytes())
            if document["format"] <= FORMAT:
                return built(document["root"])
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path.name} is damaged, or is no file of saved sources. Prepare the table again.") from error
    raise InputError(f"{path.name} was saved by a later release of thmm_torch. Upgrade, or prepare the table again.")
