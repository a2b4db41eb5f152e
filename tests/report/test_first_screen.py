"""What a regulator reads first, and the map under it."""

import ast
import html
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import thmm_torch as thmm
from experiments.scenarios import built_in_scenario
from thmm_torch.analysis.animal_counts import what_is_counted
from thmm_torch.data.timeline import Timeline
from thmm_torch.inference.zones.detection import said_once
from thmm_torch.report import cautions, sections
from thmm_torch.report.answers import answers

QUICK = {"track": "ID", "states": 2, "streams": {"step": "gamma"}, "starts": 2, "progress": False, "device": "cpu"}
# A name with an underscore or an inner capital, a call, a keyword argument, a list, a dotted name, or quoted code.
CODE = re.compile(r"\w_\w|[a-z][A-Z]|\w\(|\w=|\[|[a-z]\.[a-z]|[`~]|thmm")
AIS_CODES = {"cargo": 70, "ferry": 60, "fishing": 30}


@pytest.fixture(scope="module")
def port():
    return replace(built_in_scenario("port"), tracks=6, days=6)


@pytest.fixture(scope="module")
def zones(port):
    return thmm.fit(port.simulate(1), threshold=port.spec.threshold.zones, replicates=19, **QUICK)


def prepared(port, km=1.0, seconds=1.0):
    """Prepare the port from fixes and AIS, in which a km and a second have these sizes."""
    table = port.simulate(1)
    ships = table.attrs["sources"].sources.named("ships")
    every = np.arange(len(ships.reports))
    ais = pd.DataFrame(ships.reports.points, columns=["x", "y"]).assign(
        MMSI=ships.label("source", every),
        time=pd.to_datetime(ships.reports.time),
        VesselType=[AIS_CODES[kind] for kind in ships.label("kind", every)],
    )
    fixes = pd.DataFrame(table[["ID", "time", "x", "y"]].to_dict("list"))
    fixes["time"] = pd.to_datetime(fixes["time"], utc=True).dt.tz_localize(None)
    start = fixes["time"].min()
    for frame in (fixes, ais):
        frame[["x", "y"]] *= km
        frame["time"] = start + (frame["time"] - start) * seconds
    return thmm.prepare(fixes, sources=ais, units="km", source_keep=["VesselType"], quiet=True)


@pytest.fixture(scope="module")
def by_type(port):
    threshold = thmm.Threshold("closest_km", "below", by="closest_VesselType")
    return thmm.fit(prepared(port), threshold=threshold, test="none", **QUICK)


@pytest.fixture(scope="module")
def clips(port):
    """The same on a scale of metres, with a fix every half second."""
    table = prepared(port, km=0.001, seconds=1 / 3600)
    return thmm.fit(table, threshold=thmm.Threshold("closest_km", "below"), test="none", **QUICK)


@pytest.fixture
def first_screen(monkeypatch, tmp_path):
    monkeypatch.setattr(sections, "sections", lambda *_: [])

    def text_of(result, **options):
        page = result.report(tmp_path / "report.html", **options).read_text(encoding="utf-8")
        header = page[page.index("<header>") : page.index("</header>")]
        return " ".join(html.unescape(re.sub("<[^>]+>", " ", header)).split())

    return text_of


def drawn(axes, label):
    (artist,) = [child for child in axes.get_children() if child.get_label() == label]
    return artist


@pytest.mark.parametrize("fit", ["zones", "by_type", "clips", "undetected", "families"])
def test_the_first_screen_has_no_code(request, first_screen, fit):
    result = request.getfixturevalue(fit)
    assert CODE.search(result.summary())  # which is for the analyst
    assert not CODE.findall(first_screen(result))


def test_vessel_types_are_named_in_a_table_that_counts_animals(by_type):
    table = answers(by_type.view)[2].cells
    assert [row[0] for row in table.rows] == ["Fishing vessels", "Passenger ships", "Cargo ships"]
    rows = by_type.data[by_type.decode()["disturbed"]]
    assert [int(row[3]) for row in table.rows] == rows.groupby("closest_VesselType")["animal"].nunique().tolist()
    assert_allclose([float(row[1].removesuffix(" km")) for row in table.rows], by_type.thresholds["estimate"], 0.005)


def test_tracks_are_counted_as_animals_only_if_they_must_be():
    def noun(ticks, column=None):
        return what_is_counted(Timeline(np.repeat([0, 1], 2), ["a", "b"], column, np.array(ticks), np.arange(4), 60.0))

    assert (noun([0, 5, 2, 7]), noun([0, 1, 2, 3]), noun([0, 1, 2, 3], "animal")) == ("animal", "track", "animal")


def test_each_kind_in_a_zone_has_the_range_of_its_own_typical_vessel(zones, port):
    rows = answers(zones.view)[2].cells.rows
    assert [row[0].split()[0] for row in rows] == ["Ships", "Cargo", "Ferry", "Fishing", "Typical", "Piling"]
    for (name, estimate, interval, _), fleet in zip(rows[1:], port.fleet.values(), strict=False):
        knots, length = map(float, re.findall(r"[\d.]+", name))
        assert fleet.knots[0] <= knots <= fleet.knots[1] and fleet.length[0] <= length <= fleet.length[1]
        radius = zones.radius({"sog": knots, "length": length}, "ships").iloc[0]
        shown = map(float, re.findall(r"[\d.]+", f"{estimate} {interval}"))
        assert_allclose(list(shown), radius[["estimate", "lower", "upper"]], rtol=0.02)


def test_the_zones_are_told_in_full(zones, first_screen):
    text = first_screen(zones)
    slope = zones.response.set_index("parameter")["estimate"]["ships.log(sog)"]
    assert float(re.search(r"twice the speed gives ([\d.]+) times", text)[1]) == pytest.approx(2**slope, rel=0.05)
    for phrase in ("near ships (p =", "Piling: ", "after the exposure", "Removing piling", "need not add up"):
        assert phrase in text
    summary = " ".join(zones.summary().split())
    assert "likelihood ratio statistic" in summary
    assert not sections.figures.null_distribution(zones.view).sentences  # every plot was drawn


def test_zones_that_were_tested_alike_share_their_sentences():
    assert said_once({"A": "We moved A. Ok.", "B": "We moved B. Ok."}) == "We moved the distance. Ok."
    assert said_once({"A": "We moved A. Ok.", "B": "We shifted B. Ok."}) == "We moved A. Ok. We shifted B."


def test_clips_are_told_in_metres_and_seconds(clips, first_screen):
    text = first_screen(clips)
    metres = float(re.search(r"within ([\d.]+) m \(", text)[1])
    assert metres == pytest.approx(1000 * clips.thresholds["estimate"].item(), rel=0.005)
    seconds = float(re.search(r"([\d.]+) seconds a minute less", text)[1])
    assert seconds == pytest.approx(-60 * clips.view.impact["estimate"].min(), rel=0.05)
    assert "(0.5 s)" in text and not re.search(r" km|a day|0\.00", text)
    (axes,) = thmm.plots.profile(clips).axes
    assert axes.get_xlabel().endswith("(m)") and axes.xaxis.get_major_formatter()(0.005) == "5"


def test_a_title_and_labels_reach_the_page_as_text(by_type, zones, first_screen):
    text = first_screen(by_type, title="<b>Port</b> & whales", labels={30: "<i>trawlers", "step": "distance swum"})
    assert text.startswith("<b>Port</b> & whales") and "<i>trawlers" in text and "has distance swum" in text
    assert "ishing" not in text and "trawlers" not in by_type.summary()
    text = first_screen(zones, labels={"ships": "shipping", "ferry": "the ferry", "length": "hull (ft)"})
    assert "Removing shipping" in text and re.search(r"The ferry \([\d.]+ knots, hull [\d.]+ ft\)", text)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"labels": {"stepp": "x"}}, "Did you mean 'step'"),
        ({"labels": ["a"]}, "a text for each"),
        ({"title": 3}, "text"),
    ],
)
def test_a_label_that_would_have_no_effect_is_refused(by_type, first_screen, options, advice):
    with pytest.raises(thmm.InputError, match=advice):
        first_screen(by_type, **options)


def test_every_meaning_is_of_a_warning_that_the_source_still_gives():
    files = [path for path in Path(thmm.__file__).parent.rglob("*.py") if path.parent.name != "report"]
    nodes = (node for path in files for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    texts = "\n".join(node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    assert [phrase for phrase in cautions.MEANINGS if phrase not in texts] == []
    assert not CODE.findall(" ".join(cautions.MEANINGS.values()))


def test_an_unknown_warning_is_pointed_to_and_not_quoted(by_type):
    findings = replace(by_type.view.findings, warnings=["Set my_option=1."])
    (caution,) = cautions.cautions(replace(by_type.view, findings=findings))
    assert "for the analyst" in caution


def test_the_map_has_each_range_and_its_scale_bar_to_scale_and_traffic_under_the_animals(zones):
    (axes,) = thmm.plots.tracks(zones).axes
    rings = {line.get_label(): line.get_xydata() for line in axes.lines if ": " in line.get_label()}
    assert [name.split(":")[0] for name in rings] == ["cargo", "ferry", "fishing"]
    for name, ring in rings.items():
        assert np.ptp(ring, axis=0) / 2 == pytest.approx(float(name.split()[1]), rel=0.01)
    assert abs(next(iter(rings.values()))[:, 1].mean()) < 1  # the cargo lane runs along y = 0
    outline = drawn(axes, "zone").get_paths()[0].vertices
    assert np.hypot(*(outline - [-5, 6]).T).max() == pytest.approx(zones.thresholds["estimate"][1], rel=0.02)
    assert axes.texts[0].get_text() == f"{np.ptp(drawn(axes, 'scale').get_xdata()):g} km"
    traffic = drawn(axes, "traffic")
    north = np.linspace(*traffic.get_extent()[2:], len(traffic.get_array()))
    assert abs(north[traffic.get_array().sum(1).argmax()]) < 1
    assert traffic.get_zorder() < drawn(axes, "state 1").get_zorder()
