"""Work saved by each release opens and resumes with that release's numbers. Only the public interface is used here.

The scripts in saved/ made the files. Tables may gain columns, and notes may be reworded.
"""

import gzip
import io
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from terminal import thmm_command

import thmm_torch as thmm

SAVED = Path(__file__).parent / "saved"
RELEASES = ("release_0_1", "release_0_2", "release_0_3")
FITS = [(release, path.name) for release in RELEASES for path in sorted((SAVED / release / "fits").iterdir())]
STUDIES = ("study_of_scenario", "study_of_fit")
# Opening only recomputes from the saved parameters. Resuming optimises, which carries rounding further.
OPENED, RESUMED = 1e-6, 1e-4
LIMITS = ["lower", "upper", "std_error"]


@pytest.fixture(params=RELEASES)
def saved(request, tmp_path, monkeypatch, without_reports, without_advice):
    """A release's folder, with what its commands read copied to the working folder."""
    saved = SAVED / request.param
    shutil.copytree(saved / "fits", tmp_path / "fits")
    for name in ("tags.csv", "design.yaml"):
        shutil.copy(saved / name, tmp_path)
    if (saved / "prepared").exists():
        shutil.copytree(saved / "prepared", tmp_path / "prepared")
    monkeypatch.chdir(tmp_path)
    # Drawing would take most of these tests' time, and has tests of its own.
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).touch())
    return saved


def command(saved, name):
    return json.loads((saved / "commands.json").read_text())[name]


def assert_same(found, expected, tolerance, name):
    for column in expected.columns.drop("note", errors="ignore"):
        where = f"{name}: {column}"
        if expected[column].dtype.kind in "if":
            assert_allclose(found[column], expected[column], rtol=tolerance, atol=tolerance / 10, err_msg=where)
        else:
            assert found[column].fillna("").tolist() == expected[column].fillna("").tolist(), where


def table_of(result, name, expected):
    member, arguments = getattr(result, name.removesuffix("_new").removesuffix("_at")), []
    if name.endswith(("_new", "_at")):
        arguments = [expected["at"] if name.endswith("_at") else result.data.tail(expected["new_rows"])]
    table = member(*arguments) if callable(member) else member
    return pd.read_csv(io.StringIO(table.to_csv(index=False)))


def assert_is_the_releases_fit(saved, result, name):
    expected = json.loads(gzip.decompress((saved / f"expected/{name}.json.gz").read_bytes()))
    assert {key: getattr(result, key) for key in expected["numbers"]} == pytest.approx(expected["numbers"], abs=1e-7)
    for key, text in expected["tables"].items():
        table = pd.read_csv(io.StringIO(text))
        if name == "years":  # the release's limits for near-collinear terms are wrong, so they may change
            table = table.drop(columns=LIMITS, errors="ignore")
        assert_same(table_of(result, key, expected), table, OPENED, key)


def put_in_place(saved, stage, name):
    """Copy a command's `out` as the release left it, without the tables that the command must write."""
    out = Path(command(saved, name)[-1].removeprefix("out="))
    shutil.copytree(saved / stage / name, out, ignore=shutil.ignore_patterns("*.csv"))
    return out


def assert_has_the_releases_tables(saved, out, name, tolerance):
    tables = [path for path in (saved / "finished" / name).glob("*.csv") if path.name != "cost.csv"]
    assert len(tables) >= 2
    for path in tables:
        found, expected = pd.read_csv(out / path.name), pd.read_csv(path)
        assert_same(found, expected, tolerance, path.name)


def pieces(out):
    """A piece records how long it took, so one that is done again differs."""
    return {path.name: path.read_bytes() for path in (out / "pieces").iterdir()}


@pytest.mark.parametrize(("saved", "name"), FITS, indirect=["saved"])
def test_a_fit_opens_the_same_and_survives_saving_again(saved, name):
    result = thmm.load(f"fits/{name}", device="cpu")
    assert_is_the_releases_fit(saved, result, name)
    assert_is_the_releases_fit(saved, thmm.load(result.save("again"), device="cpu"), name)


@pytest.mark.parametrize("name", STUDIES)
def test_an_unfinished_study_resumes(saved, name):
    out = put_in_place(saved, "unfinished", name)
    before = pieces(out)
    thmm_command(*command(saved, name), "device=cpu")
    assert before.items() < pieces(out).items()
    assert_has_the_releases_tables(saved, out, name, RESUMED)


def test_a_finished_study_is_not_done_again(saved):
    name = "study_of_fit"
    out = put_in_place(saved, "finished", name)
    before = pieces(out)
    thmm_command(*command(saved, name), "device=cpu")
    assert pieces(out) == before
    assert_has_the_releases_tables(saved, out, name, OPENED)


@pytest.mark.parametrize("name", ["study_of_scenario", "bootstrap"])
def test_finished_work_is_collected(saved, name):
    out = put_in_place(saved, "finished", name)
    thmm_command("collect", f"out={out}")
    assert_has_the_releases_tables(saved, out, name, OPENED)


def test_an_unfinished_bootstrap_resumes_and_joins_its_fit(saved):
    out = put_in_place(saved, "unfinished", "bootstrap")
    thmm_command(*command(saved, "bootstrap"), "device=cpu")
    assert_has_the_releases_tables(saved, out, "bootstrap", RESUMED)
    result, draws = thmm.load(out.parent, device="cpu"), pd.read_csv(saved / "finished/bootstrap/bootstrap_draws.csv")
    assert_same(result.bootstrap_draws, draws, RESUMED, "the fit's draws")
    # The fit has now been saved by this code, and must still pass for the one that the pieces are of.
    before = pieces(out)
    thmm_command(*command(saved, "bootstrap"), "device=cpu")
    assert pieces(out) == before


@pytest.mark.parametrize("name", ["fit_in_search", "fit_in_test"])
@pytest.mark.parametrize("null", ["model", "shift"])
def test_an_interrupted_fit_resumes_and_keeps_only_draws_of_its_own_null(saved, name, null):
    out = put_in_place(saved, "unfinished", name)
    thmm_command(*command(saved, name), "device=cpu", f"null={null}")
    if null == pd.read_csv(saved / "finished" / name / "tests.csv").get("null", ["model"])[0]:
        assert_has_the_releases_tables(saved, out, name, RESUMED)
    else:
        thmm_command(*command(saved, name), "device=cpu", f"null={null}", "out=afresh")
        pd.testing.assert_frame_equal(thmm.load(out).null_draws, thmm.load("afresh").null_draws, rtol=RESUMED)


@pytest.mark.parametrize("saved", RELEASES[2:], indirect=True)
@pytest.mark.parametrize("name", ["fit_in_test", "fit_in_place_test"])
def test_a_fit_interrupted_among_retimed_or_moved_sources_resumes(saved, name):
    out = put_in_place(saved, "unfinished", name)
    thmm_command(*command(saved, name), "device=cpu")
    assert_has_the_releases_tables(saved, out, name, RESUMED)


@pytest.mark.parametrize("saved", RELEASES[2:], indirect=True)
@pytest.mark.parametrize(("table", "fit"), [("ships", "land"), ("piling", "error"), ("road", "road")])
def test_a_prepared_table_opens_with_sources_that_give_its_distances(saved, table, fit):
    path = f"prepared/{table}.csv.gz"
    model = thmm.load(f"fits/{fit}", device="cpu").settings.model
    options = {"streams": model.streams, "states": 1, "test": "none", "starts": 1, "progress": False}
    threshold = replace(model.threshold, affects=["step.mean"], by_animal=False, error=None)
    scene = thmm.fit(path, track="ID", threshold=threshold, device="cpu", **options).view.problem.surroundings.scene
    rows = pd.read_csv(path, dtype={"source": str, "closest_source": str})
    assert scene.mismatch(rows, [name for name in scene.derived if name in rows]) is None


@pytest.mark.parametrize("name", ["fit_in_search", "study_of_fit", "bootstrap"])
def test_unfinished_work_still_refuses_other_data(saved, name, capsys):
    put_in_place(saved, "unfinished", name)
    table = pd.read_csv("tags.csv")
    table.assign(step=table["step"] + 0.01).to_csv("tags.csv", index=False)
    Path("fits/groups" if saved.name == "release_0_1" else "fits/gradual").rename("fits/other")
    other_fit = [word.replace("run=fits/ships", "run=fits/other") for word in command(saved, name)]
    with pytest.raises(SystemExit):
        thmm_command(*other_fit, "device=cpu")
    assert "Choose another out" in capsys.readouterr().err
