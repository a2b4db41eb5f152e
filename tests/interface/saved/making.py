"""What the scripts that make a release's fixtures share. It runs under that release, and never under later code.

In each release's folder, `fits` and `unfinished` are what users would have, `finished` is what the commands in
commands.json make of `unfinished`, and `expected` holds the tables of each fit. Figures, reports and TensorBoard
events are left out.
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

import thmm_torch as thmm
from thmm_torch.analysis import storage
from thmm_torch.cli import main

NEW_ROWS = 30
UNREAD = ("*.png", "*.html", "tensorboard", "multirun.yaml")


def save_fit(name, table, options, bootstrap):
    used = [column for column in table if column == "ID" or column in str(options)]
    result = thmm.fit(table[used], track="ID", states=2, starts=8, progress=False, **options)
    if bootstrap:
        result.bootstrap(6, progress=False)
    save_without_tables(result, name)


def save_without_tables(result, name):
    result.save(f"fits/{name}")
    for path in Path("fits", name).glob("*.csv"):
        path.unlink()


def save_expected(target, name, at, more_tables):
    """From the fit as the release opens it. New data show that the learned knots, levels and scaling are kept."""
    result = thmm.load(f"fits/{name}")
    new = result.data.tail(NEW_ROWS)
    held = ("thresholds", "emissions", "coefficients", "initial", "optima", "tests")
    tables = {key: getattr(result, key) for key in (*held, "bootstrap_limits", "bootstrap_draws")}
    tables |= {key: getattr(result, key)() for key in ("decode", "residuals", "transitions", "stationary")}
    tables |= {"time_budget": result.time_budget(), "profile": result.profile() if len(result.thresholds) else None}
    tables |= {"decode_new": result.decode(new), "residuals_new": result.residuals(new)}
    tables |= {"transitions_at": result.transitions(at), "stationary_at": result.stationary(at)}
    tables |= more_tables(result)
    numbers = ("log_likelihood", "null_log_likelihood", "parameter_count", "aic", "bic")
    document = {"at": at, "new_rows": NEW_ROWS, "numbers": {key: getattr(result, key) for key in numbers}}
    document["tables"] = {
        key: table.to_csv(index=False, float_format="%.8g")
        for key, table in tables.items()
        if table is not None and len(table)
    }
    (target / "expected").mkdir(exist_ok=True)
    (target / f"expected/{name}.json.gz").write_bytes(gzip.compress(json.dumps(document).encode(), mtime=0))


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
    shutil.copytree(source, target, ignore=shutil.ignore_patterns(*UNREAD, *left_out))


def save_work(target, commands, stops, rows, scenario):
    """Keep the fits made so far, then each command's folder as Ctrl-C leaves it and as it is when done."""
    keep("fits", target / "fits")
    rows.to_csv("tags.csv", index=False)
    Path("design.yaml").write_text(json.dumps(scenario) + "\n")
    for name in ("tags.csv", "design.yaml"):
        shutil.copy(name, target)
    with_out = {}
    for name, arguments in commands.items():
        out = "fits/ships/bootstrap" if name == "bootstrap" else name
        with_out[name] = [*arguments, f"out={out}"]
        interrupt(with_out[name], *stops[name])
        keep(out, target / f"unfinished/{name}")
        thmm_command(with_out[name])
        keep(out, target / f"finished/{name}", storage.RESULT, storage.DATA)
    (target / "commands.json").write_text(json.dumps(with_out, indent=1) + "\n")


def make_afresh(target, version, make):
    root = Path(thmm.__file__).resolve().parents[1]
    if thmm.__version__ != version or root in target.parents:
        sys.exit(f"This is not release {version}. Put a checkout of it on PYTHONPATH.")
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir()
    with TemporaryDirectory() as work, chdir(work):
        make()
        pinned = root / "tests/interface/public_interface.json"
        shutil.copy(pinned, target)
