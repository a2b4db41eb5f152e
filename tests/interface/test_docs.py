"""The reference leaves nothing out, and the docs' links lead somewhere."""

import inspect
import re
from pathlib import Path

import pytest

import thmm_torch as thmm
from thmm_torch.commands.overrides import known_keys

ROOT = Path(__file__).parents[2]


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


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if heading:
                assert heading in headings(target.read_text(encoding="utf-8")), (page.name, heading)
