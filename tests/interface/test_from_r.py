"""In real R, where R and reticulate are installed; and what R hands to Python, in Python."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import thmm_torch as thmm
from experiments.pages import running
from experiments.pages.analyses import ANALYSES
from thmm_torch.data.formula import Design
from thmm_torch.reading.table import read_table

PACKAGE = Path(__file__).parents[2] / "r-package"


def needs_r(*packages):
    check = f"quit(status = !all(c{(*packages, 'base')} %in% .packages(TRUE)))"
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", check]).returncode:
        pytest.skip(f"needs R with the packages {', '.join(packages)}")


def run_r(folder, *arguments):
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable, "TZ": "Europe/Oslo"}
    return subprocess.run(["Rscript", *arguments], cwd=folder, env=environment, capture_output=True, text=True)


def test_the_r_package_has_the_python_packages_version():
    assert f"Version: {thmm.__version__}\n" in (PACKAGE / "DESCRIPTION").read_text(encoding="utf-8")


def test_the_page_shows_what_the_r_package_gives_and_every_conversion_works(tmp_path, monkeypatch):
    needs_r("reticulate")
    monkeypatch.setenv("TZ", "Europe/Oslo")
    analysis, conversions = ANALYSES["from-r"], Path(__file__).with_name("conversions.R").read_text(encoding="utf-8")
    # The conversions draw too, so they get a device of their own.
    *printed, last = running.run_r([*analysis.code(), f"dev.off()\npdf(NULL)\n{conversions}"], tmp_path)
    assert "All conversions hold" in last and "travelling" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert analysis.stale(analysis.files(printed, tmp_path)) == [], "Run python -m experiments.pages from-r"


def test_real_r_objects_and_a_tables_sources_survive_the_trip(tmp_path):
    needs_r("reticulate", "sf", "hms", "units", "dplyr")
    here = Path(__file__).parent
    done = run_r(tmp_path, here / "objects.R", here.parent / "reading" / "r")
    assert done.returncode == 0 and "All objects hold" in done.stdout, done.stderr


@pytest.mark.skipif(os.name != "posix", reason="it imitates an old Python with a shell script")
def test_the_installer_takes_a_python_that_suits_and_its_environment_outranks_a_stray_one(tmp_path):
    needs_r("reticulate")
    done = run_r(tmp_path, Path(__file__).with_name("installing.R"), PACKAGE / "R/thmm.R", sys.executable)
    assert done.returncode == 0 and "Installing holds" in done.stdout, done.stderr


def test_whole_doubles_and_lone_values_give_the_same_fit():
    data = pd.DataFrame({"x": np.random.default_rng(0).normal(np.arange(200) // 20 % 2 * 4), "u": np.arange(200.0)})
    common = {"streams": {"x": "normal"}, "progress": False, "test": "none"}
    numbers = {"states": 2, "starts": 3, "seed": 4, "max_steps": 300, "replicates": 19, "mixtures": 1}
    python = thmm.fit(data, **common, **numbers, ladder=[500], threshold=thmm.Threshold("u", min_rows=20))
    doubles = {name: float(value) for name, value in numbers.items()}
    threshold = {"column": "u", "min_rows": 20.0, "affects": "transitions"}
    r = thmm.fit(data, **common, **doubles, ladder=500, threshold=threshold)
    assert repr(r.settings.to_plain()) == repr(python.settings.to_plain()) and r.aic == python.aic
    assert len(r.profile(cutoffs=50.0)) == 1 and len(r.check(draws=3.0, seed=1.0))
    with pytest.raises(thmm.InputError, match="whole number"):
        thmm.fit(data, **common, states=2.5)


def test_rs_missing_integer_is_missing():
    table = read_table(pd.DataFrame({"count": [1, -(2**31), 3]}))
    assert np.isnan(table.numbers("count")).tolist() == [False, True, False]
    assert table.text("count").tolist() == ["1", None, "3"]


@pytest.mark.parametrize(
    ("in_r", "in_python"),
    [
        ("~x + I(x^2)", "~ x + I(x**2)"),
        ("~factor(g) + pmin(x, 0.5)", "~ C(g) + minimum(x, 0.5)"),
        ("~poly(x, 2, raw = TRUE) + as.factor(g)", "~ poly(x, 2, raw=True) + C(g)"),
        ("~(x + `a^b`)^2", "~ x * `a^b`"),
    ],
)
def test_formulas_may_be_spelled_as_in_r(in_r, in_python):
    rng = np.random.default_rng(1)
    table = read_table(pd.DataFrame({"x": rng.random(30), "g": np.arange(30) % 3, "a^b": rng.random(30)}))
    assert np.array_equal(*(Design.learn(formula, table).matrix(table) for formula in (in_r, in_python)))
