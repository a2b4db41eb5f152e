"""From a fit saved in an earlier format to the current format.

Format 1 kept parameters by position beside a list of their names, and learned its scalings again from the saved data.
The names settle the order of the streams, so it does not matter in what order a tool has left the file's keys.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from thmm_torch.analysis import tables
from thmm_torch.analysis.findings import Estimate
from thmm_torch.analysis.resampling import BOOTSTRAP_COLUMNS, DRAW_COLUMNS
from thmm_torch.analysis.response_tables import RESPONSE_COLUMNS
from thmm_torch.analysis.smooth_tables import EFFECT_COLUMNS, SMOOTH_COLUMNS
from thmm_torch.data.timeline import Timeline
from thmm_torch.inference.avoidance import AVOIDANCE_COLUMNS
from thmm_torch.model.encoding import Encoding
from thmm_torch.model.spec import ModelSpec
from thmm_torch.model.thmm import THMM
from thmm_torch.reading.ordering import rank_labels
from thmm_torch.reading.table import Table

_COMPARISON_IN_FORMAT_1 = (
    "The data were compared with data simulated from the fitted HMM, so this p-value trusts the HMM."
)
_LESSER_IN_FORMAT_2 = ("The transitions vary", "Consecutive residuals", "These parameters lie", "The data show some")


def migrate(document: dict[str, Any], arrays: dict[str, np.ndarray], table: Table) -> dict[str, Any]:
    """Bring a fit's document up to the current format. `arrays`, from `data.npz`, gains whatever it lacks."""
    if document["format"] == 1:  # it knew tracks only
        track, names = rank_labels(np.array(document["data"]["labels"], dtype=object))
        timeline = Timeline.untimed(np.repeat(track, np.diff(arrays["starts"])), names)
        arrays |= {"animal": timeline.animal, "tick": timeline.tick, "sequence": timeline.sequence}
        document["data"]["timeline"] = {"names": names, "column": None, "step_seconds": None}
        document = _from_format_1(document, table, timeline)
    if document["format"] <= 2:
        document = _from_format_2(document)
    if document["format"] <= 3:
        document = _from_format_3(document)
    return document


def _from_format_3(document: dict[str, Any]) -> dict[str, Any]:
    """Add what format 4 holds and format 3 lacked."""
    return _with_answers(document) | {"format": 4, "other_ranges": []}


def _with_answers(document: dict[str, Any]) -> dict[str, Any]:
    """Add each threshold's `answer`. Earlier tests had two, and did not work out their smallest p-value."""
    answers = [tables.NONE_DETECTED, tables.RESPONSE] if document["tests"] else [tables.NOT_TESTED] * 2
    rows = [row | {"answer": answers[row["detected"]], "smallest_p": None} for row in document["thresholds"]]
    kinds = [*document["tables"]["thresholds"], ["answer", "O"], ["smallest_p", "f"]]
    return document | {"thresholds": rows, "tables": document["tables"] | {"thresholds": kinds}}


def _from_format_2(document: dict[str, Any]) -> dict[str, Any]:
    """Add what format 2 lacked. It knew no sources, decoys or avoidance, and its warnings were of one weight."""
    empty = {"place_tests": tables.TEST_COLUMNS, "place_draws": tables.NULL_COLUMNS, "avoidance": AVOIDANCE_COLUMNS}
    lesser = [warning for warning in document["warnings"] if warning.startswith(_LESSER_IN_FORMAT_2)]
    kinds = document["tables"] | {name: [[column, "O"] for column in columns] for name, columns in empty.items()}
    kinds["thresholds"] = [*kinds["thresholds"], ["p_place", "f"]]
    added = {"tables": kinds, "surroundings": None, "is_blurred": False, "lesser_warnings": lesser}
    return document | {name: [] for name in empty} | added


def _from_format_1(document: dict[str, Any], table: Table, timeline: Timeline) -> dict[str, Any]:
    names = document["parameters"]
    spec = ModelSpec(**document["settings"]["model"])
    encoding = Encoding.learn(spec, table, timeline)
    first = {s: names.index(f"{s}.{next(iter(family.parameters()))}.1") for s, family in encoding.families.items()}
    streams = sorted(first, key=first.__getitem__)
    encoding = replace(
        encoding,
        spec=replace(spec, streams={stream: spec.streams[stream] for stream in streams}),
        families={stream: encoding.families[stream] for stream in streams},
        designs={
            text: replace(entry, ordinary=replace(entry.ordinary, rotation=np.eye(len(entry.names))))
            for text, entry in encoding.designs.items()
        },
    )
    model = THMM(encoding)
    if model.layout.names != names:
        raise ValueError("its parameters do not match its model")
    saved = document["estimates"] | {"step": document["estimates"]["final"]}
    estimates = {}
    for name, entry in saved.items():
        owner = model.plain if name == "null" else model
        if len(entry["theta"]) != owner.layout.size:
            raise ValueError("its parameters do not match its model")
        estimates[name] = Estimate(**entry, effects=[], roughness=0.0).by_name(owner)
    settings = document["settings"] | {"detection": document["settings"]["detection"] | {"null": "model"}}
    kinds = document["tables"] | {"tests": document["tables"]["tests"] | {"null": "O"}}
    kinds |= {"response": dict.fromkeys(RESPONSE_COLUMNS, "O"), "null_draws": dict.fromkeys(tables.NULL_COLUMNS, "O")}
    kinds |= {"smooths": dict.fromkeys(SMOOTH_COLUMNS, "O"), "animal_effects": dict.fromkeys(EFFECT_COLUMNS, "O")}
    columns = {
        name: [[column, entry[column]] for column in _ordered(name, entry, model)] for name, entry in kinds.items()
    }
    return document | {
        "settings": settings,
        "streams": streams,
        "learned": encoding.to_saved(),
        "estimates": estimates,
        "covariance": document["covariance"] | {"parameters": model.layout.by_name(range(len(names)))},
        "tables": columns,
        "tests": [row | {"null": "model"} for row in document["tests"]],
        **{table: [] for table in ("response", "null_draws", "smooths", "animal_effects")},
        "overdispersion": 1.0,
        "comparison": _COMPARISON_IN_FORMAT_1 if document["tests"] else "",
    }


def _ordered(name: str, columns: dict[str, str], model: THMM) -> list[str]:
    by_group = [f"{kind}[{group}]" for group in model.group_names for kind in ("threshold", "rows_exposed")]
    usual = {
        "thresholds": tables.THRESHOLD_COLUMNS,
        "tests": tables.TEST_COLUMNS,
        "profile": tables.PROFILE_COLUMNS,
        "optima": ["log_likelihood", "starts", "converged", "collapsed", *by_group],
        "bootstrap_limits": BOOTSTRAP_COLUMNS,
        "bootstrap_draws": DRAW_COLUMNS,
    }
    return sorted(columns, key=usual[name].index) if name in usual else list(columns)
