"""A saved fit means the same however its keys are ordered, and one that no longer does is refused."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import NEAR, quick_fit, ships

import thmm_torch as thmm
from thmm_torch.analysis.storage import FORMAT
from thmm_torch.data import formula


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    frame, rng = ships(rows=600).simulate(1), np.random.default_rng(0)
    frame = frame.assign(depth=rng.gamma(3, 20, 600), sex=rng.choice(["f", "m"], 600))
    transitions = "~ sex + bs(depth, df=3) + cr(distance_km, df=3, constraints='center')"
    streams = {"step": thmm.Gamma(formulas={"mean": "~ poly(depth, 2)"}), "angle": "vonmises"}
    return quick_fit(frame, streams=streams, transitions=transitions, threshold=NEAR, starts=2).save(
        tmp_path_factory.mktemp("fit")
    )


def rewritten(source, folder, change=lambda document: None):
    shutil.copytree(source, folder)
    document = json.loads((folder / "result.json").read_text())
    change(document)
    (folder / "result.json").write_text(json.dumps(document, sort_keys=True))
    return folder


def assert_same_fit(found, expected):
    for name in ("emissions", "coefficients", "thresholds", "optima", "tests"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(expected, name))
    pd.testing.assert_frame_equal(found.decode(), expected.decode())


@pytest.mark.parametrize("version", [1, FORMAT])
def test_sorted_keys_change_nothing(saved, tmp_path, version):
    source = saved if version == FORMAT else Path(__file__).parent / "saved/format_1"
    assert json.loads((source / "result.json").read_text())["format"] == version
    assert_same_fit(thmm.load(rewritten(source, tmp_path / "sorted")), thmm.load(source))


def test_scalings_levels_and_knots_are_the_saved_ones_and_not_learned_again(saved, monkeypatch):
    expected, evaluate = thmm.load(saved), formula._evaluate

    def from_saved_knots_only(text, recipe, *rest):
        assert recipe.transform_state
        return evaluate(text, recipe, *rest)

    monkeypatch.setattr(formula, "_evaluate", from_saved_knots_only)
    monkeypatch.setattr("thmm_torch.model.encoding.Encoding.learn", None)
    assert_same_fit(thmm.load(saved), expected)


def change_a_parameter(document):
    document["estimates"]["final"]["parameters"]["step.mean"]["step.mean.1"] += 0.01


def change_a_scaling(document):
    document["learned"]["formulas"]["~ poly(depth, 2)"]["centre"][0] += 0.05


def rename_a_parameter(document):
    own = document["estimates"]["final"]["parameters"]["step.mean"]
    own["step.mean.3"] = own.pop("step.mean.1")


@pytest.mark.parametrize(
    ("change", "message"),
    [(change_a_parameter, "not the saved"), (change_a_scaling, "not the saved"), (rename_a_parameter, "do not match")],
)
def test_a_fit_whose_meaning_has_changed_is_refused(saved, tmp_path, change, message):
    with pytest.raises(thmm.InputError, match=message):
        thmm.load(rewritten(saved, tmp_path / "changed", change))


@pytest.mark.parametrize("levels", [["unborn", "young", "adult", "old"], [9, 30, 2, 1]], ids=["text", "numbers"])
def test_an_ordered_factor_keeps_its_order_whether_or_not_the_model_uses_it(levels, tmp_path):
    frame = ships(rows=300).simulate(1)
    age = pd.Categorical.from_codes(np.arange(300) % 3 + 1, levels, ordered=True)
    frame = frame.assign(age=age, unused=pd.Series(age).mask(frame.index == 7), unordered=age.as_unordered())
    loaded = thmm.load(quick_fit(frame, transitions="~ age", starts=1).save(tmp_path)).data
    for column in ("age", "unused"):
        pd.testing.assert_series_equal(loaded[column], frame[column].cat.rename_categories(str))
    assert not loaded["unordered"].cat.ordered
