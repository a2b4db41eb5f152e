"""The docs' code runs as written, and the reference leaves nothing out."""

import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from examples import quick_fit
from terminal import thmm_command

import thmm_torch as thmm
from thmm_torch.commands.overrides import known_keys

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}.*?\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def run(code):
    names = {"__name__": __name__.partition(".")[0]}
    exec(code, names)
    return names


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_yaml_file_to_copy(tmp_path):
    thmm_command("simulate", "rows=3000", "out=tracks.csv")
    (tmp_path / "my_study.yaml").write_text(blocks("docs/commands.md", "yaml")[0])
    thmm_command("fit", "experiment=my_study.yaml", "starts=8", "test=none")
    found = thmm.load("runs/my_study").thresholds.iloc[0]
    assert 2 < found["lower"] < 6 < found["upper"] < 12


def test_added_family():
    run(blocks("docs/models.md", "python")[-1])
    scale = np.where(np.arange(2000) % 100 < 50, 1.0, 8.0)
    frame = pd.DataFrame({"speed": np.abs(np.random.default_rng(0).normal(0, scale))})
    result = thmm.load(quick_fit(frame, track=None, streams={"speed": "half_normal"}).save("run"))
    assert result.emissions["estimate"].tolist() == pytest.approx([1, 8], rel=0.08)
    assert result.residuals()["speed"].std() == pytest.approx(1, abs=0.05)


def section(page, title):
    """With its subsections."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.search(rf"^## {title}\n(.*?)(?=^## |\Z)", text, re.DOTALL | re.MULTILINE)[1]


def not_named(names, text):
    """A name counts when it is the whole of `name`, `name(...)` or `name=...`. `.b` after `a.a` stands for `a.b`."""
    named, group = set(), ""
    for span in re.findall(r"`([^`\n]+)`", text):
        if match := re.fullmatch(r"([\w.]+)([(=].*)?", span):
            name = group + match[1] if span.startswith(".") else match[1]
            named.add(name)
            group = name.rpartition(".")[0]
    return [name for name in names if name not in named]


def headings(text):
    titles = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", text, flags=re.DOTALL), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_near_misses_do_not_count():
    text = "`tests`, `time_budget()`, `seed=1`, `result.json`, `data.path`, `.read` and `fit` or more"
    wrong = ["test", "time", "result", "json", "path", "read", "or"]
    assert not_named([*wrong, "tests", "time_budget", "seed", "data.path", "data.read"], text) == wrong
    assert headings("# A title\n```\n# a comment\n```\n") == ["a-title"]


def test_the_python_reference_names_every_option():
    # Each in its own section, since `transitions`, say, is both an argument and a method.
    for name in ("fit", "Threshold"):
        assert not_named(inspect.signature(getattr(thmm, name)).parameters, section("api.md", name)) == []
    members = [name for name in dir(thmm.load(ROOT / "tests/interface/saved/format_1")) if not name.startswith("_")]
    assert not_named(members, section("api.md", "Result")) == []


@pytest.mark.parametrize("command", ["fit", "decode", "report", "simulate"])
def test_the_command_reference_names_every_option(command):
    keys = [key for key, default in known_keys(command).items() if not isinstance(default, dict)]
    assert not_named(keys, section("commands.md", "Fit" if command == "fit" else "Decode, report and simulate")) == []


def test_every_command_in_the_docs_has_known_options(tmp_path, capsys):
    (tmp_path / "my_study.yaml").write_text(blocks("docs/commands.md", "yaml")[0])
    (tmp_path / "design.yaml").write_text(blocks("docs/studies.md", "yaml")[0])
    text = "\n".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    lines = re.findall(r"^thmm (\w+ .*=.*)", text, re.MULTILINE)
    assert len(lines) > 15
    for line in lines:
        # Hydra composes one job at a time, so a sweep is checked at its first values.
        words = [re.sub(r"range\(\d+\)|,.*", "", word) for word in shlex.split(line, comments=True) if word != "-m"]
        thmm_command(*(f"{word}0" if word.endswith("=") else word for word in words), "--cfg", "job")
        # Hydra has refused any unknown key that was typed, but not those in a YAML file.
        config = yaml.safe_load(capsys.readouterr().out)
        assert "out" in config and config.keys() <= known_keys(words[0]).keys(), line


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if heading:
                assert heading in headings(target.read_text(encoding="utf-8")), (page.name, heading)
