"""Makes release_0_1/: work saved by release 0.1.0 from made-up data, and what that release makes of it.

Run it with the release, commit 38d3cdc, and never with later code, which would only be compared with itself:

    git worktree add ../release 38d3cdc
    PYTHONPATH=../release OMP_NUM_THREADS=1 python tests/interface/saved/make_release_0_1.py

In release_0_1/, `fits` and `unfinished` are what users would have, `finished` is what the commands in commands.json
make of `unfinished`, and `expected` holds the tables of each fit. Figures, reports and TensorBoard events are left out.
"""

import gzip
import json
import os
import shutil
import sys
from contextlib import chdir, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pandas as pd

import thmm_torch as thmm
from thmm_torch.analysis import storage
from thmm_torch.cli import main
from thmm_torch.fitting.search import Search
from thmm_torch.inference.detection import Detection
from thmm_torch.studies.shards import Store

TARGET = Path(__file__).resolve().parent / "release_0_1"
ROWS, TRACKS, NEW_ROWS = 360, 12, 30
SCENARIO = {
    "rows": ROWS,
    "tracks": TRACKS,
    "covariate": "ships",
    "thresholds": {"all": 11.0},
    "streams": {"step": {"family": "gamma", "parameters": {"mean": [1.0, 6.0], "shape": [4.0, 9.0]}}},
    "baseline": [[0.9, 0.1], [0.1, 0.9]],
    "disturbed": [[0.35, 0.65], [0.6, 0.4]],
}
NEAR = {"column": "distance_km", "disturbed": "below"}
FITS = {
    "splines": {
        "streams": {
            "swim": thmm.Gamma(formulas={"mean": "~ bs(ice, df=3)"}),
            "angle": thmm.VonMises(estimate_mean=True),
        },
        "transitions": "~ cr(depth, df=2, constraints='center') + cc(hour(time), df=2, constraints='center')",
        "initial": "stationary",
    },
    "groups": {
        "streams": {"heart": thmm.Normal(formulas={"mean": "~ C(site)"}), "call": "categorical"},
        "transitions": "~ sex",
        "threshold": NEAR | {"by": "habitat", "min_rows": 20},
        "slopes": "regime",
        "initial": "regime",
        "fixed": {"heart.sd.1": 4.0},
        "test": "score",
        "replicates": 99,
    },
    "years": {"streams": {"step": "gamma"}, "transitions": "~ year + I(year**2)"},
    "ships": {
        "streams": {"step": "gamma"},
        "transitions": "~ log(depth)",
        "threshold": NEAR,
        "initial": "stationary",
        "fixed": {"1>2.log(depth)": 0.1},
        "replicates": 19,
    },
}
AT = {
    "splines": {"depth": [20, 150]},
    "groups": {"sex": ["f", "m"]},
    "years": {"year": [2012, 2020]},
    "ships": {"depth": [20, 150]},
}
SEARCH = ["starts=3", "ladder=[20]", "replicates=29", "progress=false"]
FIT = ["fit", "data.path=tags.csv", "data.track=ID", "model.streams.step=gamma", "model.states=2", *SEARCH]
FIT += ["model.transitions=~ ice", "model.threshold.column=distance_km", "model.threshold.disturbed=below"]
STUDY = ["study", *SEARCH, "datasets=2", "batch=1"]
COMMANDS = {
    "study_of_scenario": [*STUDY, "scenario=design.yaml", "log_beta_start={all:[3.5,0.3]}", "limits=true"],
    "study_of_fit": [*STUDY, "run=fits/ships", "tags=10", "threshold=10", "test=score"],
    "bootstrap": ["bootstrap", "-m", "run=fits/ships", "replicates=4", "shards=2", "shard=0,1", "progress=false"],
    "fit_in_search": [*FIT, "test=score"],
    "fit_in_test": [*FIT, "test=lr"],
}
# The second data set of each study stops between two steps, so that the later ones start from saved parameters.
STOPS = {
    "study_of_scenario": (Store, "write", lambda _, step, items, __: 1 in items and step == "test_score"),
    "study_of_fit": (Store, "write", lambda _, step, items, __: 1 in items and step == "test_score"),
    "bootstrap": (Store, "write", lambda _, __, items, ___: 2 in items),
    "fit_in_search": (Search, "step", lambda search: search.activity == "qREML"),
    "fit_in_test": (Detection, "step", lambda detection: detection.progress > 0),
}
UNREAD = ("*.png", "*.html", "tensorboard", "multirun.yaml")


def tags():
    frame, rng = thmm.Scenario(**SCENARIO).simulate(1), np.random.default_rng(1)
    fast, track = frame["true_state"].to_numpy() == 2, frame["ID"].to_numpy()
    ice, site = rng.uniform(0, 1, ROWS), np.array([30, 4, 100])[track % 3]
    return (
        frame[["ID", "step", "distance_km"]]
        .assign(
            swim=(frame["step"] * np.exp(0.4 * ice)).mask(rng.random(ROWS) < np.where(fast, 0.05, 0.2), 0),
            angle=np.where(rng.random(ROWS) < 0.05, np.nan, rng.vonmises(0.4 * fast, np.where(fast, 5, 1))),
            heart=rng.normal(np.where(fast, 60, 40) + site / 50, 4),
            call=np.array(["whistle", "buzz", "none"])[rng.binomial(2, np.where(fast, 0.35, 0.65))],
            ice=ice,
            depth=rng.uniform(5, 200, ROWS),
            year=2010 + track,
            site=site,
            sex=np.where(track % 2, "m", "f"),
            habitat=np.where(track <= TRACKS // 2, "open", "fjord"),
        )
        .round(2)
        .assign(time=pd.date_range("2020-07-01 05:00", periods=ROWS, freq="h"))
    )


def save_fit(name):
    options = {"track": "ID", "states": 2, "starts": 8, "progress": False}
    table = tags()
    used = [column for column in table if column == "ID" or column in str(FITS[name])]
    result = thmm.fit(table[used], **options, **FITS[name])
    if name == "groups":
        result.bootstrap(6, progress=False)
    result.save(f"fits/{name}")
    for table in Path("fits", name).glob("*.csv"):
        table.unlink()


def save_expected(name):
    """From the fit as the release opens it. New data show that the learned knots, levels and scaling are kept."""
    result = thmm.load(f"fits/{name}")
    new, at = result.data.tail(NEW_ROWS), AT[name]
    held = ("thresholds", "emissions", "coefficients", "initial", "optima", "tests")
    tables = {key: getattr(result, key) for key in (*held, "bootstrap_limits", "bootstrap_draws")}
    tables |= {key: getattr(result, key)() for key in ("decode", "residuals", "transitions", "stationary")}
    tables |= {"time_budget": result.time_budget(), "profile": result.profile() if len(result.thresholds) else None}
    tables |= {"decode_new": result.decode(new), "residuals_new": result.residuals(new)}
    tables |= {"transitions_at": result.transitions(at), "stationary_at": result.stationary(at)}
    numbers = ("log_likelihood", "null_log_likelihood", "parameter_count", "aic", "bic")
    document = {"at": at, "new_rows": NEW_ROWS, "numbers": {key: getattr(result, key) for key in numbers}}
    document["tables"] = {
        key: table.to_csv(index=False, float_format="%.8g")
        for key, table in tables.items()
        if table is not None and len(table)
    }
    (TARGET / "expected").mkdir(exist_ok=True)
    (TARGET / f"expected/{name}.json.gz").write_bytes(gzip.compress(json.dumps(document).encode(), mtime=0))


def thmm_command(arguments):
    with patch.object(sys, "argv", ["thmm", *arguments]), patch.dict(os.environ):
        main()


def interrupt(arguments, owner, method, is_time):
    """Run a command, with Ctrl-C pressed at the first call of a method for which `is_time` holds."""
    original = getattr(owner, method)

    def stopping(*given):
        if is_time(*given):
            raise KeyboardInterrupt
        return original(*given)

    with patch.object(owner, method, stopping), suppress(SystemExit):
        thmm_command(arguments)
        raise RuntimeError(f"{arguments} was not interrupted.")


def keep(source, target, *left_out):
    shutil.copytree(source, TARGET / target, ignore=shutil.ignore_patterns(*UNREAD, *left_out))


def make():
    tags()[["ID", "step", "ice", "distance_km"]].to_csv("tags.csv", index=False)
    Path("design.yaml").write_text(json.dumps(SCENARIO) + "\n")
    for name in ("tags.csv", "design.yaml"):
        shutil.copy(name, TARGET)
    for name in FITS:
        save_fit(name)
        save_expected(name)
    keep("fits", "fits")
    commands = {}
    for name, arguments in COMMANDS.items():
        out = "fits/ships/bootstrap" if name == "bootstrap" else name
        commands[name] = [*arguments, f"out={out}"]
        interrupt(commands[name], *STOPS[name])
        keep(out, f"unfinished/{name}")
        thmm_command(commands[name])
        keep(out, f"finished/{name}", storage.RESULT, storage.DATA)
    (TARGET / "commands.json").write_text(json.dumps(commands, indent=1) + "\n")


if __name__ == "__main__":
    if (thmm.__version__, storage.FORMAT) != ("0.1.0", 1) or not Path(thmm.__file__).with_name("conf").is_dir():
        sys.exit("This is not release 0.1.0. Put a checkout of commit 38d3cdc on PYTHONPATH.")
    shutil.rmtree(TARGET, ignore_errors=True)
    TARGET.mkdir()
    with TemporaryDirectory() as work, chdir(work):
        make()
