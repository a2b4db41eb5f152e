import json
import subprocess
import sys
from dataclasses import asdict
from importlib import metadata

import pandas as pd
import pytest
import yaml
from examples import ships
from terminal import thmm_command

import thmm_torch as thmm
from thmm_torch.fitting.search import Search

QUICK = ["starts=6", "test=none", "progress=false"]
MODEL = ["data.track=ID", "model=movement", "model.states=2", *QUICK]
NEAR = ["model.threshold.column=distance_km", "model.threshold.disturbed=below"]


@pytest.fixture(autouse=True)
def in_a_folder_with_tags(tmp_path, monkeypatch, request):
    if "report" not in request.node.name:
        request.getfixturevalue("without_reports")
    if "demo" not in request.node.name:
        request.getfixturevalue("without_advice")
    monkeypatch.chdir(tmp_path)
    ships(rows=600).simulate(1).to_csv("tags.csv", index=False)


def test_demo_prints_its_estimate_beside_the_truth(tmp_path, capsys):
    thmm_command("fit", "starts=8", "test=score", "replicates=39", "progress=false")
    (folder,) = (tmp_path / "runs").iterdir()
    estimate = json.loads((folder / "result.json").read_text())["thresholds"][0]["estimate"]
    assert estimate == pytest.approx(6, rel=0.05)
    assert f"True threshold: 6.00. Estimated: {estimate:.2f}." in capsys.readouterr().out


def test_fit_decode_report_and_simulate_from_a_run(tmp_path):
    thmm_command(
        "fit",
        "data.path=tags.csv",
        *MODEL,
        *NEAR,
        "bootstrap.replicates=4",
        "cutoffs=[10,20]",
        "compare_states=[1,2]",
        "out=run",
    )
    written = {path.name for path in (tmp_path / "run").iterdir()}
    assert {
        "config.yaml",
        "report.html",
        "tensorboard",
        "thresholds.csv",
        "bootstrap_limits.csv",
        "cutoffs.csv",
        "states.csv",
    } <= written
    thmm_command("decode", "run=run", "residuals=true")
    thmm_command("decode", "run=run", "data.path=decoded.csv", "out=again.csv")
    decoded, tags = pd.read_csv("again.csv"), pd.read_csv("tags.csv")
    pd.testing.assert_frame_equal(decoded[tags.columns], tags)
    assert decoded["state"].equals(decoded["decoded_state"]) and decoded["state"].equals(
        thmm.load("run").decode()["state"]
    )
    thmm_command("report", "run=run", "out=page.html", "impact_of=tags.csv", "title=Seals", "labels={step:pace}")
    pd.testing.assert_frame_equal(pd.read_csv("impact_of_tags.csv"), pd.read_csv("run/impact.csv"))
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "Behaviour changes within" in page and "<h1>Seals</h1>" in page and "has pace" in page
    thmm_command("simulate", "run=run", "seed=2")
    assert pd.read_csv("simulated.csv")["step"].tolist() == pytest.approx(thmm.load("run").simulate(2)["step"].tolist())


@pytest.mark.slow
def test_the_saved_config_repeats_the_fit():
    thmm_command("fit", "data.path=tags.csv", *MODEL, *NEAR, "out=first")
    thmm_command("fit", "experiment=first/config.yaml", "out=second")
    assert thmm.load("second").summary() == thmm.load("first").summary()


@pytest.mark.parametrize(
    "name", [pytest.param("my tags, final (2).csv", marks=pytest.mark.slow), "a=b [1] it's ${x} é.csv", "2024"]
)
def test_paths_and_columns_stay_text(tmp_path, name):
    pd.read_csv("tags.csv").rename(columns={"distance_km": "to ship, km", "step": "step length", "ID": "1"}).to_csv(
        name, index=False
    )
    threshold = ["model.threshold.column=to ship, km", "model.threshold.disturbed=below"]
    thmm_command(
        "fit",
        f"data.path={name}",
        "data.track=1",
        "model.streams.step length=gamma",
        "model.states=2",
        *threshold,
        *QUICK,
        f"out=out {name}",
    )
    result = thmm.load(tmp_path / f"out {name}")
    assert (list(result.settings.model.streams), result.tracks) == (["step length"], 15)
    assert (
        yaml.safe_load((tmp_path / f"out {name}/config.yaml").read_bytes())["model"]["threshold"]["column"]
        == "to ship, km"
    )


def test_names_beyond_hydras_grammar_can_be_typed():
    pd.read_csv("tags.csv").rename(columns={"step": "Länge (km)"}).to_csv("tags.csv", index=False)
    model = ["model.streams={Länge (km):gamma}", "model.streams.angle=vonmises", "model.forbidden=[1>3]"]
    thmm_command("fit", "data.path=tags.csv", *model, "model.fixed.angle.kappa.1=0.5", *QUICK, "out=run")
    spec = thmm.load("run").settings.model
    assert (list(spec.streams), spec.forbidden) == (["Länge (km)", "angle"], ["1>3"])
    assert spec.fixed == {"angle.kappa.1": 0.5}


def test_a_sweep_gives_each_job_its_own_folder(tmp_path):
    thmm_command("fit", "-m", "data.path=tags.csv", *MODEL, "model.states=1,2", "out=sweep")
    assert [thmm.load(tmp_path / f"sweep/model.states={n}").settings.model.states for n in (1, 2)] == [1, 2]
    thmm_command("simulate", "-m", "scenario=1a", "rows=200", "seed=1,2")
    assert not pd.read_csv("simulated_seed=1.csv")["y"].equals(pd.read_csv("simulated_seed=2.csv")["y"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fitt"], "Did you mean 'fit'?"),
        (["fit", "strats=5"], "Did you mean 'starts'?"),
        (["fit", "states=2"], "Did you mean 'model.states'?"),
        (["fit", "experiment=narwal"], "Did you mean 'narwhal'?"),
        (["fit", "experiment=narwhal"], "data.path needs a value"),
        (["fit", "experiment=typo.yaml"], "Did you mean 'model.transitions'?"),
        (["fit", "experiment=absent.yaml"], "cannot be read"),
        (["fit", "tags.csv"], "write data.path=tags.csv"),
        (["report", "my", "run"], "key=value. Quote"),
        (["fit", "seed=1,2"], "Add -m"),
        (["fit", "starts=many"], "whole number"),
        (["fit", "data.path=tags.csv"], "model.streams="),
        (["fit", "data.path=tag.csv", *MODEL], "tag.csv"),
        (["fit", "data.path=tags.csv", *MODEL, "model.threshold.by=ID"], "model.threshold.column"),
        (["fit", "data.path=tags.csv", *MODEL, "out=tags.csv"], "is a file"),
        (["fit", "data.path=tags.csv", *MODEL, "out=tags.csv/run"], "cannot be written"),
        (["fit", "model.forbiden=[1>2]"], "Did you mean 'model.forbidden'?"),
        (["decode"], "run needs a value"),
        (["report", "run=."], "holds no saved fit"),
        (["simulate", "out=tags.csv"], "exists already"),
        (["simulate", "out=tags.csv", "overwrite=no"], "overwrite is 'no'; give true or false"),
        (["decode", "run=.", "data.path=tags.csv", "out=tags.csv", "overwrite=true"], "is an input"),
        (["fit", "data.path=tags.csv", *MODEL, "model.threshold.disturbed=below"], "disturbed is set, but no column"),
        (["fit", "data.path=tags.csv", *MODEL, "bootstrap.replicates=9"], "study a threshold"),
        (["fit", "data.path=tags.csv", *MODEL, *NEAR, "cutoffs=10"], "give a list"),
        (["fit", "data.path=tags.csv", *MODEL, "compare_states=[2,9]"], "from 1 to 8"),
        (["fit", "data.path=tags.csv", *MODEL, *NEAR, "bootstrap.unit=ID"], "bootstrap.unit would have no effect"),
        (["fit", "data.path=tags.csv", *MODEL, "scenario.rows=99"], "scenario.rows would have no effect"),
        (["simulate", "run=.", "rows=99"], "rows would have no effect"),
        (["study", "run=.", "scenario=1b"], "scenario would have no effect"),
        (["study", "run=nowhere"], "holds no saved fit"),
        (["decode", "run=.", "data.read.dayfirst=true"], "data.read.dayfirst would have no effect"),
        (["fit", "--starts", "5"], "Write starts=value"),
        (["fit", "--max-steps=5"], "Write max_steps=value"),
        (["fit", "out="], "out= has no value"),
        (["fit", "-m", "seed=1,2", "out=null"], "other than null"),
        (["fit", "bootstrap=200"], "such as bootstrap.replicates"),
        (["fit", "data=tags.csv"], "data.path="),
        (["fit", "model=null"], "There is no model 'null'"),
        (["study", "scenario=1"], "There is no scenario '1'"),
        (["study", "rows=20"], "The scenario has too few rows"),
        (["prepare"], "add data.path="),
        (["decode", "run=null"], "run is None; give a path"),
        (["decode", "run=.", "out=states.xlsx"], "ends in .csv"),
        (["report", "run=.", "out=tags.csv"], "ends in .html"),
        (["fit", "data.path=~$tags.xlsx", *MODEL], "There is no file ~$tags.xlsx"),
    ],
)
def test_mistakes_get_one_plain_line(arguments, message, tmp_path, capsys):
    (tmp_path / "typo.yaml").write_text("model: {transition: '~ 1'}")
    with pytest.raises(SystemExit) as stopped:
        thmm_command(*arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert stopped.value.code == 2
    assert line.startswith("thmm: ") and message in line
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("data: tags.csv", "such as data.path"),
        ("model: null", "such as model.streams"),
        ("model: {threshold: distance_km}", "such as model.threshold.column"),
        ("out: 2024", "out is 2024; give a path"),
    ],
)
def test_a_yaml_file_of_the_wrong_shape_is_explained(text, message, tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(SystemExit):
        thmm_command("fit", "experiment=mine.yaml")
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("names", [("north/design.yaml", "south/design.yaml"), ("é.yaml", "è.yaml")])
@pytest.mark.slow
def test_a_sweep_keeps_yaml_files_of_like_names_apart(names, tmp_path):
    for name, rows in zip(names, (200, 300), strict=True):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(json.dumps(asdict(ships(rows=rows))))  # JSON is YAML
    thmm_command("simulate", "-m", f"scenario={','.join(names)}")
    assert sorted(len(pd.read_csv(path)) for path in tmp_path.glob("simulated_*.csv")) == [200, 300]


@pytest.mark.slow
def test_a_repeated_sweep_fits_only_what_is_missing(tmp_path, capsys):
    command = ["fit", "-m", "data.path=tags.csv", *MODEL, "out=sweep"]
    thmm_command(*command, "seed=1,2")
    written = (tmp_path / "sweep/seed=1/result.json").stat().st_mtime_ns
    thmm_command(*command, "seed=1,2,3")
    assert (tmp_path / "sweep/seed=1/result.json").stat().st_mtime_ns == written
    assert thmm.load("sweep/seed=3").settings.seed == 3
    with pytest.raises(SystemExit):
        thmm_command(*command, "seed=1,2", "max_steps=500")
    assert "already holds a result" in capsys.readouterr().err


def test_a_repeated_sweep_notices_changed_data(tmp_path, capsys):
    command = ["fit", "-m", "data.path=tags.csv", *MODEL, "out=sweep", "seed=1,2"]
    thmm_command(*command)
    saved = (tmp_path / "sweep/seed=1/result.json").read_bytes()
    ships(rows=600).simulate(2).to_csv("tags.csv", index=False)
    with pytest.raises(SystemExit):
        thmm_command(*command)
    assert "already holds a result" in capsys.readouterr().err
    assert (tmp_path / "sweep/seed=1/result.json").read_bytes() == saved


def test_ctrl_c_after_the_fit_says_that_it_is_saved(capsys, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(thmm.Result, "bootstrap", interrupt)
    with pytest.raises(SystemExit):
        thmm_command("fit", "data.path=tags.csv", *MODEL, *NEAR, "bootstrap.replicates=9", "out=run")
    assert "The fit is saved in run" in capsys.readouterr().err
    thmm_command("bootstrap", "run=run/result.json", "replicates=2", "progress=false")
    assert len(thmm.load("run").bootstrap_draws) == 2


def test_ctrl_c_names_the_out_that_resumes(tmp_path, capsys, monkeypatch):
    def step_or_interrupt(search, step=Search.step):
        if search.activity == "qREML":
            raise KeyboardInterrupt
        step(search)

    command = ["fit", "data.path=tags.csv", *MODEL, *NEAR]
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stopped:
        patch.setattr(Search, "step", step_or_interrupt)
        thmm_command(*command)
    (folder,) = (tmp_path / "runs").iterdir()
    assert stopped.value.code == 130 and (folder / "checkpoints/search.ckpt").exists()
    thmm_command(*command, capsys.readouterr().err.split()[-1])
    assert (folder / "result.json").exists()


def test_the_version_is_the_installed_one(capsys):
    thmm_command("--version")
    assert capsys.readouterr().out.split() == ["thmm", metadata.version("thmm-torch")]


def test_prepare_needs_no_torch(tmp_path):
    thmm.write_example(tmp_path, between_fixes=True)
    script = "import sys; from thmm_torch.cli import main; main(); assert 'torch' not in sys.modules"
    arguments = "prepare", "data.path=fixes.csv", "sources=ais.csv", "interval=30min", "out=table.csv"
    subprocess.run([sys.executable, "-c", script, *arguments], cwd=tmp_path, capture_output=True, check=True)
    assert (tmp_path / "table.csv.png").exists()


def test_help_needs_no_torch():
    script = "import sys; from thmm_torch.cli import main; sys.modules['torch'] = None; main()"
    for arguments, expected in ((["--help"], "decode"), (["fit", "--help"], "baseline_beyond")):
        assert (
            expected
            in subprocess.run(
                [sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=True
            ).stdout
        )
