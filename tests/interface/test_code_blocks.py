"""Every block in the docs is run. test_pages.py and test_from_r.py run the Python and the R, and this file the rest."""

import importlib
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import quick_fit
from latex2mathml.converter import convert
from terminal import thmm_command

import thmm_torch as thmm
from experiments.pages import text
from experiments.pages.analyses import ANALYSES, read
from experiments.pages.running import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:::optuna", "ignore:::sqlalchemy", "ignore:::hydra")
PAGES = ["README.md", "CONTRIBUTING.md", *(f"docs/{page.name}" for page in sorted((ROOT / "docs").glob("*.md")))]
BLOCKS = {page: text.fenced(read(page)) for page in PAGES}
FIRST_PAGES = ["docs/commands.md", "docs/prepare.md"]  # the others' commands use the fits that these save
SMALLER = {
    "fit": {"starts": 6, "replicates": 19},
    "study": {"datasets": 2, "starts": 2, "replicates": 19},
    "bootstrap": {"replicates": 4},
}


def commands(blocks):
    lines = [line for block in blocks if block.language in ("sh", "") for line in block.text.splitlines()]
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def run_thmm(command, *words):
    """Run it as written, but with less work: few starts and data sets, two shards and two values of a sweep."""
    if "hydra/launcher=slurm" in words:  # with no cluster, its options are checked, and the jobs run here
        thmm_command(command, *(word for word in words if word != "-m" and "range(" not in word), "--cfg", "hydra")
        words = [word for word in words if not re.match("hydra.launcher", word)]
    smaller = SMALLER.get(command, {}) | ({"hydra.launcher.n_jobs": 1} if "hydra/launcher=cores" in words else {})
    if "test=none" in words or "objective=bic" in words:  # there is no test to shorten
        smaller.pop("replicates")
    words = [word for word in words if word.partition("=")[0] not in smaller]
    words = [re.sub(r"(?<=^shards=)\d+|(?<=range\()\d+|(?<=n_trials=)\d+", "2", word) for word in words]
    words = [re.sub(r"^([\w.]+=\w+,\w+),.*", r"\1", word) for word in words]
    thmm_command(command, *words, *(f"{key}={value}" for key, value in smaller.items()))


def check_tensorboard(switch, folder):
    """It would serve until it is stopped, so only see that it has something to show."""
    assert switch == "--logdir" and list(Path(folder).rglob("events.out.*"))


def check_make(target):
    if shutil.which("make"):
        subprocess.run(["make", "--dry-run", target], cwd=ROOT, check=True, capture_output=True)


def check_pip(verb, requirement):
    extras = tomllib.loads(read("pyproject.toml"))["project"]["optional-dependencies"]
    assert verb == "install" and requirement.startswith(".")
    assert set(re.findall(r"\w+", requirement)) <= set(extras)


def check_bash(script):
    if shutil.which("bash"):
        subprocess.run(["bash", "-n", ROOT / script], check=True)


def check_python(switch, module, *words):
    """An experiment takes many minutes, so only see that it starts and knows its options."""
    assert switch == "-m"
    shown = subprocess.run([sys.executable, "-m", module, "--help"], cwd=ROOT, check=True, capture_output=True)
    assert [word for word in words if word.startswith("--") and word.encode() not in shown.stdout] == []


PROGRAMS = {
    "thmm": run_thmm,
    "tensorboard": check_tensorboard,
    "make": check_make,
    "pip": check_pip,
    "bash": check_bash,
    "python": check_python,
}


def not_run(page, content):
    """List the blocks of a page's content that no test would run."""
    is_analysed = any(page in analysis.pages for analysis in ANALYSES.values())
    analysed = [*text.code(content), *(f"{output}\n" for output in text.outputs(content))] if is_analysed else []
    blocks = text.fenced(content)
    typed = " ".join(word for own in (*BLOCKS.values(), blocks) for words in commands(own) for word in words)

    def is_run(block):
        if block.file:
            return block.file.removesuffix(".py") in typed
        if block.language in ("sh", ""):
            return all(words[0] in PROGRAMS for words in commands([block]))
        if block.language == "math":
            return bool(convert(block.text))
        return block.text in analysed or block in r_installs(page)

    prose = re.sub(r"(?ms)^ *(```|~~~).*?^ *\1$", "", content)
    indented = re.findall(r"\n\n    \S.*", prose)  # Markdown shows this as code too
    return [block.text for block in blocks if not is_run(block)] + indented


def r_installs(page):
    return [block for block in BLOCKS[page] if page == "docs/from-r.md" and text.INSTALLS_IN_R in block.text]


@pytest.mark.parametrize("page", PAGES)
def test_every_block_is_one_that_a_test_runs(page):
    remedy = "List the page in experiments/pages/analyses.py, or give the block a title and a command that reads it."
    assert not_run(page, read(page)) == [], remedy


@pytest.mark.parametrize(
    ("page", "added"),
    [
        ("docs/glossary.md", "```python\nx = 1\n```"),
        ("docs/tutorial.md", "- In a list:\n  ```python\n  x = 1\n  ```"),
        ("docs/tutorial.md", "    x = 1"),
        ("docs/tutorial.md", "~~~python\nx = 1\n~~~"),
        ("docs/tutorial.md", "```output\nMade up.\n```"),
        ("docs/tutorial.md", "```julia\nx = 1\n```"),
        ("docs/tutorial.md", "```\nx = 1\n```"),
        ("docs/commands.md", "```yaml\nx: 1\n```"),
        ("docs/commands.md", '```yaml title="unread.yaml"\nx: 1\n```'),
        ("docs/from-r.md", '```r\ninstall.packages("sf")\n```'),
    ],
)
def test_a_block_that_nothing_runs_is_noticed(page, added):
    assert len(not_run(page, f"{read(page)}\nProse.\n\n{added}\n")) == 1


def run_commands(page):
    for program, *words in commands(BLOCKS[page]):
        PROGRAMS[program](*words)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A reader's folder, with the tutorial's raw files, the files to copy, and the first pages' commands run."""
    folder = tmp_path_factory.mktemp("reader")
    for block in (block for blocks in BLOCKS.values() for block in blocks if block.file):
        (folder / block.file).write_text(block.text, encoding="utf-8")
    thmm.write_example(folder / "raw", port=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        patch.setattr(thmm.Result, "report", lambda _, path, **options: path)  # each takes longer than its fit
        for page in FIRST_PAGES:
            run_commands(page)
        yield folder


def test_the_first_commands_find_the_true_ranges(folder):
    study = thmm.load(folder / "runs/my_study").thresholds.iloc[0]
    assert 2 < study["lower"] < 6 < study["upper"] < 12
    ships = thmm.load(folder / "runs/ships").thresholds.iloc[0]
    assert ships["detected"] and 1.8 < ships["estimate"] < 5.1  # the radii of the slowest and the fastest ship


@pytest.mark.parametrize("page", [page for page in PAGES if page not in FIRST_PAGES and commands(BLOCKS[page])])
def test_the_commands_of_the_other_pages(page, folder, shared):
    if page == "docs/narwhal.md":
        shutil.copy(shared("data/narwhal.csv"), folder)
    run_commands(page)
    outs = [word[4:] for words in commands(BLOCKS[page]) for word in words if word.startswith("out=")]
    assert [out for out in outs if not (folder / out).exists()] == []


def test_the_added_family_recovers_its_scales(folder):
    importlib.import_module("my_families")
    scale = np.where(np.arange(2000) % 100 < 50, 1.0, 8.0)
    frame = pd.DataFrame({"speed": np.abs(np.random.default_rng(0).normal(0, scale))})
    result = thmm.load(quick_fit(frame, track=None, streams={"speed": "half_normal"}).save("run"))
    assert result.emissions["estimate"].tolist() == pytest.approx([1, 8], rel=0.08)
    assert result.residuals()["speed"].std() == pytest.approx(1, abs=0.05)


def test_the_lines_that_install_the_r_package_are_valid_r(tmp_path):
    """They need a network. installing.R runs `thmm_install` itself."""
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    (block,) = r_installs("docs/from-r.md")
    (tmp_path / "install.R").write_text(block.text, encoding="utf-8")
    subprocess.run(["Rscript", "-e", "parse('install.R')"], cwd=tmp_path, check=True, capture_output=True)
    assert (ROOT / re.search(r'"path/to/clone/(.*?)"', block.text)[1] / "DESCRIPTION").exists()
    assert re.search(r"thmmtorch::(\w+)", block.text)[1] in read("r-package/NAMESPACE")
