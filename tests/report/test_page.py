import base64
import re
import xml.etree.ElementTree as ET
from collections import defaultdict
from html.parser import HTMLParser

import pytest

import thmm_torch as thmm
from thmm_torch.report import answers, cautions, figures, tables
from thmm_torch.report.reproduction import fit_call


class Page(HTMLParser):
    """A page's tags and text, and under each heading its table and the words in its plots."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts, self.headings, self.tag = set(), [], [], [""], None
        self.tables, self.plots = defaultdict(list), defaultdict(list)
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.tag = tag
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "img":
            svg = ET.fromstring(base64.b64decode(self.links[-1].partition(",")[2]))
            self.plots[self.headings[-1]].append(set(svg.itertext()))
        elif tag == "tr":
            self.tables[self.headings[-1]].append([])
        elif tag in ("td", "th"):
            self.tables[self.headings[-1]][-1].append("")

    def handle_endtag(self, tag):
        self.tag = None

    def handle_data(self, text):
        if self.tag == "h3":
            self.headings.append(text)
        elif self.tag in ("td", "th"):
            self.tables[self.headings[-1]][-1][-1] += text
        elif self.tag in ("p", "li", "code", "dd"):
            self.texts.append(text)

    def column(self, heading, name):
        header, *rows = self.tables[heading]
        return [row[header.index(name)] for row in rows]


def page_of(result, folder):
    return Page(result.report(folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def page(disturbed, tmp_path_factory):
    """That of the fit as loaded from disk."""
    folder = disturbed.save(tmp_path_factory.mktemp("fit"))
    return page_of(thmm.load(folder, device="cpu"), folder)


def test_the_finding_comes_first_and_the_remedies_later(page, disturbed):
    texts = [text.strip() for text in page.texts]
    assert texts[1] == answers.answers(disturbed.view)[0].text
    meaning = cautions.MEANINGS["uncalibrated"]
    (warning,) = (text for text in disturbed.warnings if "uncalibrated" in text)
    assert texts.index(meaning) < texts.index(disturbed.methods()) < texts.index(warning)
    assert set(disturbed.warnings) <= set(texts)


def test_the_page_needs_no_script_and_no_network(page):
    assert not page.tags & {"script", "link", "iframe", "object", "b"}
    assert {re.split("[-;]", link)[0] for link in page.links} == {"#part", "data:image/svg+xml"}


def test_names_stay_text_in_tables_labels_and_legends(page):
    assert page.column("Thresholds", "group") == ["$x$", "_x", "日本語"]
    assert set(page.column("States", "stream")) == {"<script>", "_x"}
    assert {"<script>", "_x"} <= page.plots["Pseudo-residuals"][0]
    assert {"<b>: 日本語", "threshold in $d$"} <= page.plots["Where the threshold lies"][1]
    assert "$\\foo$" in page.plots["Changes of state against $\\foo$"][0]


def test_tables_hold_the_results_numbers(page, disturbed):
    def numbers(heading, name):
        return [float(cell.replace("\N{EN DASH}", "nan").split()[0]) for cell in page.column(heading, name)]

    for heading, name, expected in (
        ("Thresholds", "estimate", disturbed.thresholds["estimate"]),
        ("Bootstrap limits", "upper", disturbed.bootstrap_limits["upper"]),
        ("Coefficients", "standard error", disturbed.coefficients["std_error"]),
        ("Transitions", "to state 2", disturbed.transitions("average").query("to_state == 2")["estimate"]),
        ("Transitions", "long-run share", disturbed.stationary("average")["estimate"]),
        ("Optima", "starts", disturbed.optima["starts"]),
        ("Check by simulation", "observed", disturbed.check(2)["observed"]),
    ):
        assert numbers(heading, name) == pytest.approx(expected.tolist(), rel=5e-3, abs=5e-4, nan_ok=True)


@pytest.mark.parametrize("fit", ["undetected", "one_state"])
def test_the_printed_call_repeats_the_fit(request, fit):
    result = request.getfixturevalue(fit)
    names = {"data": result.data}
    exec(fit_call(result.view), names)
    assert names["result"].settings.to_plain() == result.settings.to_plain()
    assert names["result"].log_likelihood == pytest.approx(result.log_likelihood)


def test_the_printed_call_keeps_family_options(families, page, disturbed):
    assert "'normal', 'formulas': {'mean': '~ heat'}" in fit_call(families.view)
    assert "'estimate_mean': True" in fit_call(families.view)
    assert fit_call(disturbed.view) in page.texts


@pytest.mark.parametrize(
    ("fit", "has", "lacks"),
    [
        ("families", {"Changes of state against habitat", "Changes of state against time"}, {"Thresholds", "Tests"}),
        ("undetected", {"Where the threshold lies", "Tests"}, {"From baseline to disturbed", "Bootstrap"}),
        ("paper", {"Where the threshold lies", "Changes of state"}, {"Tests"}),
        ("one_state", {"States", "Optima"}, {"Transitions", "Time budget", "Coefficients"}),
        ("eight_states", {"Transitions", "Time budget"}, {"Thresholds", "Changes of state"}),
    ],
)
def test_each_kind_of_fit_has_the_parts_that_apply(request, monkeypatch, tmp_path, fit, has, lacks):
    result = request.getfixturevalue(fit)
    monkeypatch.setattr(tables, "_MOST_DRAWS", 2)
    page = page_of(result, tmp_path)
    assert has <= set(page.headings)
    assert not lacks & set(page.headings)
    assert len(page.plots["What the states look like"]) == len(result.settings.model.streams)
    assert not [text for text in page.texts if text.startswith("Not drawn")]


def test_a_family_without_a_cdf_costs_the_page_its_residuals_only(one_state, monkeypatch):
    monkeypatch.setattr(thmm.Normal, "cdf", thmm.Family.cdf)
    assert figures.residuals(one_state).sentences == ["Not drawn: Normal needs a cdf method to give residuals."]


def test_a_large_fit_says_how_to_get_the_check(disturbed, monkeypatch):
    monkeypatch.setattr(tables, "_MOST_ROWS_CHECKED", 1000)
    block = tables.check(disturbed.view)
    assert block.cells is None
    assert "result.check()" in block.caption


def test_the_notebook_view_is_short_and_styles_only_itself(disturbed):
    html = disturbed._repr_html_()
    view = Page(html)
    assert view.texts[0].strip() == answers.answers(disturbed.view)[0].text
    assert "<script>" in view.column("States", "stream")
    assert not view.tags & {"script", "img", "html", "body"}
    css = re.sub(r"/\*.*?\*/|@media[^{]*\{", "", re.search("<style>(.*)</style>", html, re.S)[1])
    selectors = [part.strip() for rule in re.findall(r"([^{}]+)\{", css) for part in rule.split(",")]
    assert len(selectors) > 10
    assert all(selector.startswith(".thmm") for selector in selectors)


def test_the_states_names_are_text_everywhere_and_are_saved(disturbed, tmp_path):
    result = thmm.Result(disturbed.view)
    result.name_states(["stream", "<b>$x$"])
    loaded = thmm.load(result.save(tmp_path))
    page = page_of(loaded, tmp_path)
    assert "b" not in page.tags and page.column("Transitions", "from")[:2] == ["stream", "<b>$x$"]
    assert {"stream", "<b>$x$"} <= page.plots["Time budget"][0]
    assert "state 1" not in loaded.summary().lower() and "(stream and <b>$x$)" in loaded.methods()
    assert loaded.decode().groupby("state")["state_name"].first().tolist() == ["stream", "<b>$x$"]
    for wrong in (["a"], ["a", "a"], "ab", [1, 2]):
        with pytest.raises(thmm.InputError, match="2 different names"):
            result.name_states(wrong)


def test_the_methods_paragraph_says_what_was_done(page, disturbed, undetected, families):
    assert disturbed.methods() in page.texts and any("Econometrica" in text for text in page.texts)
    assert "did not test" in disturbed.methods() and "4 bootstrap replicates" in disturbed.methods()
    assert "score statistic" in undetected.methods() and "shifted in time" in undetected.methods()
    assert "confidence interval" in disturbed.methods() and "confidence interval" not in undetected.methods()
    assert "threshold" not in families.methods() and "600 time steps of 1 h" in families.methods()
