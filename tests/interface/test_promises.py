"""What later releases must keep: the public interface, and the fits that users have saved."""

import dataclasses
import inspect
import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import thmm_torch as thmm
from thmm_torch.cli import COMMANDS
from thmm_torch.commands.overrides import known_keys
from thmm_torch.preparation.settings import Settings as PrepareSettings
from thmm_torch.reading.table import ReadOptions

HERE = Path(__file__).parent
FORMAT_1 = HERE / "saved/format_1"


def arguments(function, added=()):
    """As written, without annotations: `*`, `name` or `name=default`. Those added since its release are left out."""
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    first = [parameter for parameter in bare if str(parameter) not in added]
    assert len(bare) == len(first) + len(added)
    by_position = [parameter for parameter in first if parameter.kind == parameter.POSITIONAL_OR_KEYWORD]
    assert bare[: len(by_position)] == by_position
    return str(signature.replace(parameters=first, return_annotation=signature.empty))


def public_interface(result, added):
    named = {name: getattr(thmm, name) for name in thmm.__all__ if name not in ("plots", "InputError", "Result")}
    named |= {f"plots.{name}": getattr(thmm.plots, name) for name in thmm.plots.__all__}
    members = {name: getattr(thmm.Result, name, None) for name in dir(result) if not name.startswith("_")}
    named |= {f"Result.{name}": member for name, member in members.items() if inspect.isfunction(member)}
    tables = {name: getattr(result, name) for name in members if isinstance(getattr(result, name), pd.DataFrame)}
    tables |= {
        name: getattr(result, name)()
        for name in ("decode", "time_budget", "transitions", "profile", "dose_response", "effective_range")
    }
    return {
        "names": thmm.__all__,
        "arguments": {name: arguments(function, added.get(name, ())) for name, function in named.items()},
        "added_arguments": added,
        "result": list(members),
        "columns": {name: list(table.columns) for name, table in tables.items()},
        "options": {
            "prepare": [field.name for field in dataclasses.fields(PrepareSettings)],
            "read": ReadOptions.names(),
        },
        "commands": {command: sorted(set(known_keys(command))) for command in COMMANDS},
    }


@pytest.fixture(scope="module")
def result():
    return thmm.load(FORMAT_1, device="cpu")


def test_the_public_interface_is_the_pinned_one(result):
    pinned = json.loads((HERE / "public_interface.json").read_text())
    assert public_interface(result, pinned["added_arguments"]) == pinned


@pytest.mark.parametrize("release", ["release_0_1", "release_0_2", "release_0_3"])
def test_the_released_interface_is_still_there(release):
    now, released = (
        json.loads((HERE / name).read_text())
        for name in ("public_interface.json", f"saved/{release}/public_interface.json")
    )
    assert released["arguments"].items() <= now["arguments"].items()
    for section in ("columns", "options", "commands", "added_arguments"):
        assert all(set(names) <= set(now[section][key]) for key, names in released.get(section, {}).items()), section
    assert all(set(released[section]) <= set(now[section]) for section in ("names", "result"))


def test_format_1_opens_whole(result):
    document = json.loads((FORMAT_1 / "result.json").read_text())
    assert document["format"] == 1
    # The parameters must still mean what they meant: recomputed from them, the likelihood is the saved one.
    assert result.model(result.view.problem.data).item() == pytest.approx(document["log_likelihood"], abs=1e-7)
    for name in ("thresholds", "emissions", "coefficients", "optima", "tests", "bootstrap_limits", "bootstrap_draws"):
        saved, loaded = pd.read_csv(FORMAT_1 / f"{name}.csv", dtype={"group": str}), getattr(result, name)
        loaded = loaded[saved.columns]  # tables may gain columns
        numbers = loaded.select_dtypes("number").columns
        assert_allclose(loaded[numbers], saved[numbers], rtol=1e-6)
        assert (
            loaded.drop(columns=numbers).values.tolist()
            == saved.drop(columns=numbers).astype(object).fillna("").values.tolist()
        )
    assert result.time_budget()["rows"].tolist() == pd.read_csv(FORMAT_1 / "time_budget.csv")["rows"].tolist()
    assert (result.warnings, result.notes) == (document["warnings"], document["notes"])
