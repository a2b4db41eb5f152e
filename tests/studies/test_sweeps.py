"""Sweeps of fits and studies, their objectives, and a user's own classes in a config."""

import json
import sys

import pandas as pd
import pytest
import yaml
from examples import ships
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from terminal import thmm_command

import thmm_torch as thmm
from thmm_torch.model.families.base import FAMILIES
from thmm_torch.studies.steps import Batch

PLAIN = ["data.path=tags.csv", "data.track=ID", "starts=3", "progress=false"]
GAMMA = "model.streams.step=gamma"
OWN_FAMILY = """
from dataclasses import dataclass
from pathlib import Path

import thmm_torch as thmm

Path("imported").touch()


@dataclass(frozen=True, kw_only=True)
class Lengths(thmm.LogNormal):
    name = "lengths"
"""


@pytest.fixture(autouse=True)
def with_a_table(tmp_path, monkeypatch, without_reports, without_advice):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    ships(rows=300, tracks=3).simulate(1).to_csv("tags.csv", index=False)


def test_collect_gives_each_swept_key_of_a_fit_a_column(capsys, refused, tmp_path):
    command = ["fit", "-m", *PLAIN, GAMMA, "model.states=1,2", "ladder=[1,10],[30]", "out=sweep"]
    thmm_command(*command)
    thmm_command("collect", "out=sweep")
    summary = pd.read_csv("sweep/sweep_summary.csv")
    assert summary["model.states"].tolist() == [1, 1, 2, 2]
    assert summary["ladder"].tolist() == ["[1,10]", "[30]"] * 2
    assert summary["bic"].tolist() == pytest.approx([thmm.load(f"sweep/{job}").bic for job in summary["fit"]])
    assert "ladder=_" not in capsys.readouterr().out.partition("model.states ")[2]

    job = tmp_path / "sweep" / summary["fit"][0]
    (job / "result.json").unlink()
    (job / "checkpoints").mkdir()
    (job / "checkpoints/search.ckpt").touch()
    assert f"{job.name} holds an unfinished fit" in refused(thmm_command, "collect", "out=sweep")


def test_a_sweep_from_before_an_option_existed_is_not_fitted_again(capsys, tmp_path):
    command = ["fit", "-m", *PLAIN, GAMMA, "model.states=1,2", "out=sweep"]
    thmm_command(*command)
    for job in tmp_path.glob("sweep/*/"):
        lines = (job / "config.yaml").read_text().splitlines(keepends=True)
        added = ("objective", "callbacks", "logger", "imports")
        (job / "config.yaml").write_text("".join(line for line in lines if not line.startswith(added)))
        (job / "swept.json").unlink()
    capsys.readouterr()
    thmm_command(*command, "objective=aic")
    printed = capsys.readouterr().out
    assert printed.count("already holds a fit") == 2 and f"aic = {thmm.load('sweep/model.states=2').aic:.8g}" in printed
    thmm_command("collect", "out=sweep")
    assert pd.read_csv("sweep/sweep_summary.csv")["fit"].tolist() == ["model.states=1", "model.states=2"]


@pytest.mark.filterwarnings("ignore:::optuna", "ignore:::sqlalchemy", "ignore:::hydra")
def test_optuna_finds_the_true_number_of_states(capsys, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    sweeper = ["hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "hydra.sweeper.n_jobs=1"]
    thmm_command("fit", "-m", *PLAIN, GAMMA, "model.states=1,2,3", "objective=bic", *sweeper, "out=tuned")
    best = yaml.safe_load((tmp_path / "tuned/optimization_results.yaml").read_text())
    assert best["best_params"] == {"model.states": 2}
    assert best["best_value"] == thmm.load("tuned/model.states=2").bic
    assert "best_params" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["objective=aicc"], "Did you mean 'aic'"),
        (["callbacks.stop.monitor=gain/best"], "callbacks.stop._target_"),
        (["callbacks.stop._target_=nowhere.Stop"], "callbacks.stop cannot be built"),
        (["callbacks._target_=builtins.dict"], "no Callback"),
        (["model.streams.angle._target_=builtins.dict"], "no subclass of thmm.Family"),
        (["imports=nowhere"], "cannot be imported"),
    ],
)
def test_mistakes_are_refused_before_the_fit(refused, tmp_path, options, message):
    assert message in refused(thmm_command, "fit", *PLAIN, GAMMA, *options, "out=run")
    assert not (tmp_path / "run/result.json").exists()


def test_callbacks_and_loggers_come_from_their_targets(tmp_path):
    saver = ["callbacks.best._target_=lightning.pytorch.callbacks.ModelCheckpoint", "callbacks.best.dirpath=kept"]
    logger = ["logger._target_=lightning.pytorch.loggers.CSVLogger", "logger.save_dir=csv"]
    thmm_command("fit", *PLAIN, GAMMA, "model.states=2", *saver, *logger, "out=run")
    logged = pd.read_csv(next(tmp_path.glob("csv/**/metrics.csv")))
    assert logged["result/bic"].dropna().item() == pytest.approx(thmm.load("run").bic)
    assert list(tmp_path.glob("kept/*.ckpt")) and list(tmp_path.glob("run/tensorboard/events.*"))


def test_a_saved_fit_never_imports_the_module_of_its_family(tmp_path, refused):
    def forget():
        sys.modules.pop("own_family", None)
        FAMILIES.pop("lengths", None)
        (tmp_path / "imported").unlink()

    (tmp_path / "own_family.py").write_text(OWN_FAMILY)
    thmm_command("fit", *PLAIN, "model.streams.step._target_=own_family.Lengths", "model.states=2", "out=run")
    assert "own_family.Lengths" in (tmp_path / "run/config.yaml").read_text()
    forget()

    assert "add imports=" in refused(thmm_command, "decode", "run=run")
    saved = (tmp_path / "run/result.json").read_text()
    for family in ({"_target_": "own_family.Lengths"}, {"family": "own_family.Lengths"}):
        document = json.loads(saved)
        document["settings"]["model"]["streams"]["step"] = family
        (tmp_path / "run/result.json").write_text(json.dumps(document))
        with pytest.raises(thmm.InputError, match="first import its module"):
            thmm.load("run")
    assert not (tmp_path / "imported").exists()

    (tmp_path / "run/result.json").write_text(saved)
    thmm_command("decode", "run=run", "imports=own_family")
    assert set(pd.read_csv("decoded.csv")["state"]) == {1, 2}
    forget()


def test_a_study_logs_before_it_ends_and_its_sweep_has_a_column_a_key(study, tmp_path, monkeypatch, capsys):
    options = ["datasets=3", "batch=1", "test=score", "search=false", "threshold=12,none", "seed=1,2", "-m"]
    take = Batch.take
    steps = []

    def stopping_at_the_third(batch, step):
        steps.append(step)
        if len(steps) == 5:
            raise KeyboardInterrupt
        return take(batch, step)

    def rates():
        events = EventAccumulator(str(tmp_path / "out/threshold=12,seed=1/tensorboard")).Reload()
        return {event.step: event.value for event in events.Scalars("so_far/score/detection_rate/all")}

    monkeypatch.setattr(Batch, "take", stopping_at_the_third)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())
    with pytest.raises(SystemExit):
        study(tmp_path / "out", *options)
    assert list(rates()) == [1, 2]

    study(tmp_path / "out", *options, "objective=detection_rate")
    thmm_command("collect", "out=out")
    summary = pd.read_csv("out/sweep_summary.csv")
    assert summary[["threshold", "seed"]].values.tolist() == [["12", 1], ["12", 2], ["none", 1], ["none", 2]]
    assert rates()[3] == pytest.approx(summary["detection_rate"][0])
    assert f"Objective: score/detection_rate/all = {summary['detection_rate'][0]:.8g}" in capsys.readouterr().out
    assert set(pd.read_csv("out/sweep_datasets.csv")["swept.seed"]) == {1, 2}
