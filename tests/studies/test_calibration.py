"""The docs' error rates are those of the kept outcomes, and a run never goes on from other code's."""

import re

import pytest

from experiments.calibration import __main__ as calibration
from experiments.calibration.outcomes import FIGURE, FOLDER, ROOT, Outcomes, pages, with_current_figures
from experiments.calibration.trials import Cell

# Levels, and the shares that describe a design, are not measured.
NOT_MEASURED = re.compile(r"95% (confidence )?interval|5% level|holds 5%|\d% of (the time|the slow|rows)")


@pytest.mark.parametrize("page", pages(), ids=lambda page: page.name)
def test_every_marked_figure_is_that_of_its_outcomes(page):
    """If this fails, run `python -m experiments.calibration --docs`, and read what the page now says."""
    text = page.read_text(encoding="utf-8")
    assert text == with_current_figures(text)
    assert len(FIGURE.findall(text)) == len(re.findall(r"<!-- ?[^\s:]+/", text))


@pytest.mark.parametrize("page", ["statistics.md", "range.md", "place.md", "trust.md"])
def test_no_rate_of_the_test_is_left_unmarked(page):
    text = " ".join(FIGURE.sub("", (ROOT / "docs" / page).read_text(encoding="utf-8")).split())
    assert not re.findall(r".{0,30}\d%.{0,20}", NOT_MEASURED.sub("", text))


def test_every_kept_outcome_has_a_cell_and_names_its_code():
    for path in FOLDER.rglob("*.json"):
        assert path.relative_to(FOLDER).with_suffix("").as_posix() in calibration.CELLS
        assert re.fullmatch(r"[\d.]+ [0-9a-f]{12}", Outcomes.read(path).code)


def test_a_figure_is_written_in_its_own_form(tmp_path):
    Outcomes("x", {"hit": [True] + [False] * 9, "km": [1.0, None, 2.5, 9.0]}).write(tmp_path / "a/one.json")
    Outcomes("y", {"hit": [True] * 2 + [False] * 28}).write(tmp_path / "a/two.json")
    stale = "9% (1 to 2)<!-- a/one hit -->, 1.0% of 5<!-- a/* hit -->, 0<!-- a/two hit -->, 3.33<!-- a/one km -->"
    current = re.sub("<!--.*?-->", "", with_current_figures(stale, tmp_path))
    assert current == "10% (0 to 45), 7.5% of 40, 2, 2.50"


def test_a_cell_goes_on_from_its_own_codes_outcomes_only(tmp_path, monkeypatch):
    seeds = []

    def trial(seed, _):
        seeds.append(seed)
        if len(seeds) == 5:
            raise KeyboardInterrupt
        return {"call": len(seeds)}

    def run(datasets, code):
        calibration.run_cell("a/one", datasets, tmp_path, tmp_path, code)
        return Outcomes.read(tmp_path / "a/one.json")

    monkeypatch.setitem(calibration.CELLS, "a/one", Cell(3, trial))
    run(2, "old")
    assert run(3, "old").columns["call"] == [1, 2, 3]
    with pytest.raises(KeyboardInterrupt):
        run(3, "new")
    assert run(0, "new").code == "old"
    assert run(3, "new").columns["call"] == [4, 6, 7] and seeds[:3] == [seeds[3], *seeds[5:]]
