"""From raw files to a fitted model."""

import json
import subprocess
import sys
from dataclasses import fields
from importlib.resources import files

import pandas as pd
import pytest
from omegaconf import OmegaConf
from terminal import thmm_command

import thmm_torch as thmm
from thmm_torch.preparation.settings import Settings
from thmm_torch.scenarios.example import THRESHOLD_KM
from thmm_torch.scenarios.example_port import PORT


def test_a_threshold_in_open_water_only_comes_back(tmp_path):
    thmm.write_example(tmp_path, seed=0)
    table = thmm.prepare(
        tmp_path / "fixes.csv", interval="30min", sources=tmp_path / "ais.csv", land=tmp_path / "coast.geojson"
    )
    model = {
        "states": 2,
        "streams": {"step": "gamma"},
        "threshold": thmm.Threshold("distance_km", disturbed="below", by="noland"),
    }
    result = thmm.fit(table, track="ID", **model, starts=8, test="score", alpha=0.01, progress=False)
    found = result.thresholds.set_index("group")
    assert found["detected"].to_dict() == {"0": False, "1": True}
    assert found.loc["1", "estimate"] == pytest.approx(THRESHOLD_KM, rel=0.05)


def test_the_ports_raw_files_give_back_its_true_distances(tmp_path):
    thmm.write_example(tmp_path, seed=2, port=True)
    table = thmm.prepare(tmp_path / "fixes.csv", interval="10min", sources=tmp_path / "ais.csv", quiet=True)
    truth = PORT.simulate(2).astype({"animal": str})
    truth["time"] = pd.to_datetime(truth["time"], utc=True)
    both = table[~table["interpolated"]].merge(truth, on=["animal", "time"]).query("distance_km_y < 10")
    assert len(both) > 1000
    # Reports are timed to the second, in which a ship goes up to 11 m.
    assert both["distance_km_x"].tolist() == pytest.approx(both["distance_km_y"].tolist(), abs=0.01)
    with pytest.raises(thmm.InputError, match="between_fixes is for the ferry"):
        thmm.write_example(tmp_path / "other", port=True, between_fixes=True)


def test_the_command_writes_a_table_that_fits(shared, tmp_path, capsys):
    fishers = shared("data/fishers_movebank.csv.gz")
    thmm_command("prepare", f"data.path={fishers}", "interval=30min", f"out={tmp_path / 'table.csv'}")
    assert "14,443  dropped: no coordinates" in capsys.readouterr().err
    assert json.loads((tmp_path / "table.csv.json").read_text())["counts"]["fixes"]["read"] == 47347
    streams = {"step": "gamma", "angle": "vonmises"}
    one, two = (
        thmm.fit(tmp_path / "table.csv", track="ID", states=n, streams=streams, starts=2, progress=False)
        for n in (1, 2)
    )
    assert two.bic < one.bic


def test_the_command_never_overwrites_an_input(tmp_path):
    text = "lon,lat\n1,1\n1,2\n1,3\n"
    (tmp_path / "fixes.csv").write_text(text)
    arguments = ["prepare", "data.path=fixes.csv", f"out={tmp_path / 'fixes.csv'}", "overwrite=true"]
    # In a process of its own, for its exit status.
    done = subprocess.run(
        [sys.executable, "-m", "thmm_torch", *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, (tmp_path / "fixes.csv").read_text()) == (2, text)
    assert "never overwritten" in done.stderr


def test_the_command_and_the_function_have_the_same_options_and_defaults():
    config = OmegaConf.to_container(OmegaConf.create((files("thmm_torch.conf") / "prepare.yaml").read_text()))
    config |= config["data"]
    options = {field.name: config[field.name] for field in fields(Settings)}
    assert set(config) - set(options) == {"defaults", "data", "path", "out", "overwrite"}
    for name in ("sensor_columns", "source_columns"):
        assert set(options.pop(name).values()) == {"auto"}
    assert Settings.of(options) == Settings.of({})
