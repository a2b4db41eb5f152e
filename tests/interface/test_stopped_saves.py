"""A save that fails or is killed, at any of its steps, leaves all the old files or all the new ones."""

import errno
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import pandas as pd
import pytest
from at_sea import fit_near, prepared, raw
from terminal import thmm_command

import thmm_torch as thmm
from thmm_torch.commands.config import saving_table
from thmm_torch.reading import replacing, writing
from thmm_torch.reading.table import read_table

STEPS = ("replace", "rename", "unlink", "mkdir", "rmdir", "fsync")
OF_THE_OLD_FIT = {
    "report.html": "",
    "config.yaml": "seed: 1\ncompare_states: null\n",
    "cutoffs.csv": "",
    "impact_of_planned.csv": "",
    "tensorboard/events.out.tfevents.1": "",
    "bootstrap/manifest.json": '{"kind": "bootstrap"}',
    "bootstrap/pieces/replicates.000000-000001.json.gz": "",
}


class Killed(BaseException):
    pass


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(writing, "_PAUSES_S", ())


@contextmanager
def stopped_at(step, fault):
    """Make one change to the disk fail. After a kill, or on a disk that is gone, so does every later one."""
    calls, failed = count(), []

    def failing(action):
        def call(*arguments, **options):
            if next(calls) == step or (failed and fault in ("killed", "gone")):
                failed.append(action)
                raise {"killed": Killed, "ctrl_c": KeyboardInterrupt}.get(fault, OSError(errno.EIO, "No disk"))
            return action(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch, suppress(Killed, KeyboardInterrupt, thmm.InputError):
        for name in STEPS:
            patch.setattr(os, name, failing(getattr(os, name)))
        yield failed


def visible(folder):
    paths = [path.relative_to(folder) for path in Path(folder).rglob("*") if path.is_file()]
    return {path.as_posix(): (folder / path).read_bytes() for path in paths if not path.parts[0].startswith(".")}


def write(folder, texts):
    for name, text in texts.items():
        Path(folder, name).parent.mkdir(exist_ok=True, parents=True)
        Path(folder, name).write_text(text)


@pytest.fixture(scope="module")
def fits():
    table = prepared("turbines", 2)
    old = fit_near(table)
    old.bootstrap(1, progress=False)
    return old, fit_near(pd.DataFrame(table[["ID", "step", "distance_km"]].to_dict("list")).head(300))


@pytest.mark.parametrize(
    "fault", ["once", "killed", *(pytest.param(f, marks=pytest.mark.slow) for f in ("ctrl_c", "gone"))]
)
def test_the_old_fit_or_the_new_one_opens_whole(fits, fault, monkeypatch):
    old, new = fits
    write(old.save("old"), OF_THE_OLD_FIT | {"notes.txt": "mine"})
    write(new.save("new"), {"notes.txt": "mine"})
    tables = {name: getattr(new, name)() for name in ("transitions", "time_budget")}
    for name, table in tables.items():  # they would be worked out again for each save
        monkeypatch.setattr(new, name, lambda table=table: table)
    opened = []
    for step in count():
        folder = shutil.copytree("old", f"run_{step}")
        with stopped_at(step, fault) as failed:
            new.save(folder, overwrite=True)
        opened.append({old.rows: "old", new.rows: "new"}[thmm.load(folder).rows])
        assert visible(folder) == visible(opened[-1]), step
        if not failed:
            break
    assert opened[0] == "old" and opened[-1] == "new" and len(opened) > 3 * len(visible("new"))


def test_a_full_disk_leaves_the_old_fit_and_no_draft(fits):
    resource = pytest.importorskip("resource")
    before = visible(fits[1].save("run"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(thmm.InputError, match=r"result\.json cannot be written.*Nothing was changed"):
            fits[0].save("run", overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert visible("run") == before and sorted(path.name for path in Path("run").iterdir()) == sorted(before)


def test_a_stopped_save_opens_on_a_disk_that_cannot_be_written(fits, monkeypatch):
    old, new = fits
    new.save("run")
    with monkeypatch.context() as patch:
        patch.setattr(replacing, "_carry_out", lambda main: main)
        old.save("run", overwrite=True)
    with stopped_at(0, "gone") as failed:
        opened = thmm.load("run")
    assert failed and opened.rows == old.rows and opened.view.surroundings


def test_saving_the_same_fit_again_keeps_what_was_made_from_it(fits):
    write(fits[0].save("run"), OF_THE_OLD_FIT)
    again = thmm.load("run")
    again.name_states(["resting", "travelling"])
    assert OF_THE_OLD_FIT.keys() <= visible(again.save("run", overwrite=True)).keys()


def test_a_users_own_files_outlast_the_fit(fits):
    mine = {"config.yaml": "data: mine\n", "bootstrap/config.yaml": "mine"}
    write(fits[0].save("run"), mine)
    assert mine.keys() <= visible(fits[1].save("run", overwrite=True)).keys()


@pytest.mark.skipif(os.name != "posix", reason="elsewhere a draft is kept for a day")
def test_the_next_save_deletes_the_draft_of_a_dead_process_but_not_of_a_live_one():
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        ended.wait()
    dead, live = (Path(f".a.csv.draft-{replacing._host()}-{process}-0") for process in (ended.pid, os.getpid()))
    for draft in (dead, live):
        write(draft, {"a.csv": ""})
    with replacing.replacing(Path("a.csv")) as draft:
        write(draft.folder, {"a.csv": "new"})
    assert sorted(Path().iterdir()) == [live, Path("a.csv")]


def test_two_saves_at_once_both_succeed():
    with replacing.replacing(Path("a.csv")) as slow:
        write(slow.folder, {"a.csv": "slow", "b.csv": "slow"})
        write(".a.csv.pending", {"a.csv": "quick", "b.csv": "quick"})
    assert visible(".") == {"a.csv": b"slow", "b.csv": b"slow"}


FIT = ["fit", "data=prepared", "data.path=table.csv", "model=ships", "model.states=2", "starts=2", "test=none"]
FIT += ["bootstrap.replicates=2", "compare_states=[1]", "progress=false", "out=run"]


@pytest.mark.parametrize("stage", ["report", "bootstrap", "summary"])
def test_a_command_that_is_killed_after_its_fit_goes_on_from_there(stage, without_advice, monkeypatch, capsys):
    def killed(*_, **__):
        raise Killed

    prepared("turbines", 2).to_csv("table.csv", index=False)
    monkeypatch.setattr(thmm.Result, "report", lambda _, path: path.touch())
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(thmm.Result, stage, killed)
        thmm_command(*FIT)
    monkeypatch.setattr("thmm_torch.training.driver.train", None)  # nothing is fitted again
    with pytest.raises(SystemExit):
        thmm_command(*FIT, "seed=2")
    thmm_command(*FIT)
    assert {"report.html", "bootstrap_limits.csv", "states.csv", "config.yaml"} <= visible("run").keys()
    with pytest.raises(SystemExit):
        thmm_command(*FIT)
    assert capsys.readouterr().err.count("already holds a result") == 2


def test_a_prepared_table_never_has_the_sources_of_another():
    fixes, turbines = raw("turbines", 2)
    fixes.to_csv("fixes.csv", index=False)
    turbines.to_csv("old.csv", index=False)
    (turbines + 5).to_csv("new.csv", index=False)
    command = ["prepare", "data.path=fixes.csv", "units=km", "quiet=true"]
    for name in ("old", "new"):
        thmm_command(*command, f"sources={name}.csv", f"out={name}/table.csv")

    def pair(folder):
        return [visible(folder)[name] for name in ("table.csv", "table.csv.sources.npz")]

    table = thmm.prepare("fixes.csv", units="km", sources="new.csv", quiet=True)
    repeated = 0
    for step in count():
        folder = Path(shutil.copytree("old", f"run_{step}"))
        with stopped_at(step, "killed") as failed, saving_table(table, folder / "table.csv"):
            pass
        if replacing.is_pending(folder / "table.csv") and not repeated:  # the same command needs no overwrite
            repeated = shutil.copytree(folder, "repeated")
            thmm_command(*command, "sources=new.csv", "out=repeated/table.csv")
        read_table(folder / "table.csv")
        assert pair(folder) in (pair("old"), pair("new")), step
        if not failed:
            break
    assert pair(repeated) == pair(folder) == pair("new") != pair("old")
