"""The README, the tutorial and the reindeer study show what their code gives. test_from_r.py does so for the R page."""

import io
import re
import shutil

import pandas as pd
import pytest
from PIL import Image, ImageDraw
from terminal import thmm_command

from experiments.pages import analyses, comparing, text
from experiments.pages.analyses import ANALYSES, REINDEER_FILES, Analysis, read
from experiments.pages.running import ROOT, run_python
from thmm_torch.scenarios.example_port import PORT


def run_and_compare(name, folder):
    """Return the variables that the pages' code leaves."""
    analysis, names = ANALYSES[name], {}
    printed = run_python(analysis.code(), folder, names)
    assert analysis.stale(analysis.files(printed, folder)) == [], f"Run python -m experiments.pages {name}"
    return names


def test_tutorial(tmp_path):
    names = run_and_compare("tutorial", tmp_path)
    result = names["result"]
    assert result.thresholds["detected"].item()
    assert names["flight"].thresholds["detected"].item()
    speeds = pd.DataFrame({"speed_knots": [10, 15, 20]})
    true_radii = PORT.radius(speeds["speed_knots"]).tolist()
    assert result.radius(speeds)["estimate"].tolist() == pytest.approx(true_radii, rel=0.15)
    today = PORT.rerun(1)
    gains = [PORT.rerun(1, max_knots=10) - today, PORT.rerun(1, shift_km=(0, -5)) - today]
    page = " ".join(read("docs/tutorial.md").split())
    assert "true radii are {:.1f}, {:.1f} and {:.1f} km".format(*true_radii) in page
    assert f"the truth, {PORT.rerun(1, traffic=0) - today:.1f} hours a day" in page
    assert "true gains are {:.2f} and {:.2f} hours".format(*gains) in page
    assert len(pd.read_csv(tmp_path / "decoded.csv")) == len(names["table"])


def test_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thmm_command("simulate", "out=tracks.csv")
    result = run_and_compare("readme", tmp_path)["result"]
    assert result.thresholds["estimate"].item() == pytest.approx(6, rel=0.05)
    depths = result.emissions.query("stream == 'max_dep' and parameter == 'mean'")["estimate"]
    assert result.view.state_names[depths.argmax()] == "deep diving"


def test_as_a_pytorch_module(tmp_path):
    names = run_and_compare("pytorch", tmp_path)
    thresholds = names["result"].thresholds
    assert thresholds["lower"].item() < 5 < thresholds["upper"].item()
    assert names["draws"].quantile(0.025) < 5 < names["draws"].quantile(0.975)
    assert names["r_hat"] < 1.05


@pytest.mark.slow
def test_reindeer(tmp_path, shared):
    for name in REINDEER_FILES:
        shutil.copy(shared(f"data/{name}"), tmp_path)
    names = run_and_compare("reindeer", tmp_path)
    assert not names["first"].thresholds["detected"].item() and names["result"].thresholds["detected"].item()


@pytest.mark.parametrize("name", ANALYSES)
def test_no_code_or_output_was_edited_since_the_last_run(name):
    assert all(text.is_as_made(read(page)) for page in ANALYSES[name].pages), f"Run python -m experiments.pages {name}"


def test_the_reindeers_paragraph_of_results_quotes_the_output():
    page = read("docs/reindeer.md")
    paragraph, number = "\n".join(re.findall(r"^> .*", page, re.MULTILINE)), r"\d(?:[\d,.]*\d)?"
    quoted = set(re.findall(number, paragraph))
    assert len(quoted) > 10 and quoted <= set(re.findall(number, text.outputs(page)[2]))


def test_every_picture_is_shown():
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    pictures = [path.removeprefix("docs/") for analysis in ANALYSES.values() for path in analysis.pictures()]
    assert pictures and [path for path in pictures if f"]({path})" not in pages] == []


SHOWN = "Within 4.02 km (p = 0.01), on 2,388 rows in 12 tracks. Mass 1.68e-13. AIC -25073.7"


@pytest.mark.parametrize(
    ("old", "new", "is_stale"),
    [
        ("4.02", "4.03", False),
        ("25073.7", "25074.9", False),
        (" rows ", "\n  rows   ", False),
        ("1.68e-13", "3e-11", False),
        ("1.68e-13", "1.68e-03", True),
        ("4.02", "4.04", True),
        ("0.01", "0.02", True),
        ("12", "13", True),
        ("2,388", "2,400", True),
        ("25073.7", "25093.7", True),
        ("-25073.7", "25073.7", True),
        ("4.02", "nan", True),
        ("Within", "Beyond", True),
        (" AIC -25073.7", "", True),
    ],
)
def test_only_last_digits_and_line_breaks_may_differ(old, new, is_stale):
    assert bool(comparing.text_difference(SHOWN, SHOWN.replace(old, new))) == is_stale


def test_the_example_report_is_stale_with_another_answer_but_not_on_another_machine():
    report = (ROOT / ANALYSES["tutorial"].report).read_bytes()
    elsewhere = re.sub(rb"The fit took \S+ s", b"The fit took 1234 s", report)
    assert elsewhere != report and not comparing.report_difference(report, elsewhere)
    assert comparing.report_difference(report, report.replace(b"hours a day less", b"hours a day more"))
    assert comparing.report_difference(report, report.replace(b"<h3>Settings", b"<h3>Options"))


def test_a_picture_is_stale_once_a_line_has_moved():
    def with_a_line_at(x):
        image = Image.open(ROOT / "docs/figures/tutorial-null.png").convert("RGB")
        ImageDraw.Draw(image).line([(x, 60), (x, 270)], "#882255", 2)
        image.save(png := io.BytesIO(), "PNG")
        return png.getvalue()

    assert comparing.picture_difference(with_a_line_at(300), with_a_line_at(304))
    assert not comparing.picture_difference(with_a_line_at(300), with_a_line_at(300))


def test_a_page_is_stale_until_it_is_written_and_again_after_any_edit(tmp_path, monkeypatch):
    monkeypatch.setattr(analyses, "ROOT", tmp_path)
    page, analysis = tmp_path / "page.md", Analysis("page", ("page.md",))
    code = 'print("bar\\r   \\rmean", 6 * 7, "\\n\\nmore")'
    draft = f"```python\n{code}\n```\n\n```output\n?\n\n[...]\n```\n\nProse.\n\n```python\nprint(1)\n```\n"
    page.write_text(draft, encoding="utf-8")

    def files():
        return analysis.files(run_python(analysis.code(), tmp_path, {}), tmp_path)

    assert len(analysis.stale(files())) == 2 and not text.is_as_made(read("page.md"))
    analysis.write(files())
    written = read("page.md")
    assert text.outputs(written) == ["mean 42\n\n[...]", "1"] and files()["page.md"].decode() == written
    assert analysis.stale(files()) == [] and text.is_as_made(written.replace("Prose", "Other prose"))
    for old, new in (("6 * 7", "6 * 8"), ("mean 42", "mean 48")):
        page.write_text(written.replace(old, new), encoding="utf-8")
        assert analysis.stale(files()) and not text.is_as_made(read("page.md"))
