import io
import xml.etree.ElementTree as ET

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from thmm_torch import InputError, plots
from thmm_torch.report.plots import chain, decoded


def drawn(axes, label):
    (artist,) = [child for child in axes.get_children() if child.get_label() == label]
    return artist


def test_the_profile_shows_its_table_limits_and_optima(disturbed):
    figure, curve, null = plots.profile(disturbed), disturbed.profile(), disturbed.null_log_likelihood
    assert [axes.get_title("left") for axes in figure.axes] == [r"<b>: \$x\$", "<b>: 日本語"]  # _x is never exposed
    for axes, row in zip(figure.axes, disturbed.thresholds.dropna(subset="estimate").itertuples(), strict=True):
        own = curve[curve["group"] == row.group]
        np.testing.assert_allclose(
            drawn(axes, "profile").get_xydata(), own[["threshold", "log_likelihood"]] - [0, null]
        )
        above_the_cut = drawn(axes, "profile").get_ydata() >= drawn(axes, "cut").get_ydata()[0]
        assert above_the_cut.tolist() == own["within_limits"].tolist()
        optima = disturbed.optima[[f"threshold[{row.group}]", "log_likelihood"]].dropna()
        np.testing.assert_allclose(drawn(axes, "optima").get_xydata(), optima - [0, null])
        band = drawn(axes, "limits")
        assert [band.get_x(), band.get_x() + band.get_width()] == pytest.approx([row.lower, row.upper])
        assert drawn(axes, "estimate").get_xdata()[0] == row.estimate


def test_an_undetected_threshold_is_not_drawn_as_an_estimate(undetected):
    figure = plots.profile(undetected)
    assert figure.axes[0].get_title("left") == "not detected"
    assert {text.get_text() for text in figure.legends[0].texts} == {"profile", "optima", "best candidate"}


def test_the_bootstrap_counts_every_replicate(disturbed):
    (axes,) = plots.bootstrap(disturbed, "$x$").axes
    own, limits = disturbed.bootstrap_draws.query("group == '$x$'"), disturbed.bootstrap_limits.iloc[0]
    counts, edges, _ = drawn(axes, "all").get_data()
    assert counts.sum() == 4
    assert counts.tolist() == np.histogram(own["estimate"], edges)[0].tolist()
    assert drawn(axes, "detected").get_data().values.sum() == own["detected"].sum()
    assert drawn(axes, "limits").get_x() == limits["lower"]


def test_transition_curves_and_bands_are_the_tables(disturbed):
    axes = plots.transitions(disturbed).axes[1]
    line = drawn(axes, "to state 1, disturbed")
    table = disturbed.transitions({"$\\foo$": line.get_xdata()})
    own = table[(table["regime"] == "disturbed") & (table["from_state"] == 2) & (table["to_state"] == 1)]
    np.testing.assert_allclose(line.get_ydata(), own["estimate"])
    outline = axes.collections[2].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(outline), np.unique(own[["lower", "upper"]]))


def test_transitions_against_a_factor_the_hour_and_nothing(families, paper):
    def leaving(result, at):
        return result.transitions(at).query("from_state == 1 and to_state == 2")["estimate"]

    hours = pd.date_range("2020-03-01", periods=24, freq="h")
    # The plot averages over a sample of the data's times, and this over the whole day.
    over_the_day = [leaving(families, {"habitat": habitat, "time": hours}).mean() for habitat in ("$x$", "ice")]
    for result, covariate, expected in (
        (families, "habitat", over_the_day),
        (families, "time", leaving(families, {"time": hours})),
        (paper, None, leaving(paper, {})),
    ):
        (axes,) = plots.transitions(result, covariate, from_state=1).axes
        np.testing.assert_allclose(
            drawn(axes, "to state 2").get_ydata(), expected, rtol=0.005 if covariate == "habitat" else 1e-7
        )
    assert [label.get_text() for label in axes.get_xticklabels()] == ["baseline", "disturbed"]


def test_a_time_without_the_hour_runs_through_the_days_of_the_year():
    times = pd.date_range("2021-12-30", periods=8, freq="12h").to_numpy()
    sweep = chain._sweep_time("time", times, "~ day_of_year(time)")
    assert sweep.x.tolist() == sweep.at["time"].day_of_year.tolist() == [1, 2, 364, 365]


def test_time_budget_bars_are_the_table(disturbed):
    widths = [[bar.get_width() for bar in bars] for bars in plots.time_budget(disturbed).axes[0].containers]
    np.testing.assert_allclose(np.transpose(widths).ravel(), disturbed.time_budget()["share"])


def test_a_track_over_time_has_its_rows_in_order_with_states_and_regimes(disturbed):
    rows = disturbed.data.join(disturbed.decode())
    rows = rows[rows["=1+1"] == "$\\foo$"].sort_values("time")
    (axes,) = plots.tracks(disturbed, "$\\foo$").axes
    expected = rows.loc[rows["state"] == 2, ["time", "<script>"]].add([1, 0])
    np.testing.assert_allclose(drawn(axes, "state 2").get_xydata(), expected)
    spans = axes.collections[0].get_paths()
    shaded = [any(span.contains_point((step + 1, 0.5)) for span in spans) for step in rows["time"]]
    assert shaded == rows["disturbed"].tolist()


def test_a_map_finds_its_columns_and_crosses_the_date_line(families):
    (axes,) = plots.tracks(families).axes
    rows = families.data[families.decode()["state"] == 1].dropna(subset="Latitude")
    np.testing.assert_allclose(drawn(axes, "state 1").get_xydata(), rows[["Longitude", "Latitude"]] % 360)
    assert axes.get_aspect() == pytest.approx(1 / np.cos(np.radians(families.data["Latitude"].mean())))
    assert np.isnan(axes.lines[0].get_xdata()).sum() == families.tracks - 1
    assert len(axes.collections[0].get_segments()) == families.rows - families.tracks - 2  # one position is missing


def test_a_named_map_rings_the_disturbed_rows(disturbed):
    rings = drawn(plots.tracks(disturbed, x="_x", y="$d$").axes[0], "disturbed")
    assert sorted(rings.get_ydata()) == sorted(disturbed.data["$d$"][disturbed.decode()["disturbed"]])


def test_long_data_are_thinned_and_say_so(families, eight_states, monkeypatch):
    monkeypatch.setattr(decoded, "_MOST_ON_A_MAP", 100)
    for result, count, note in ((families, 100, "100 evenly spaced rows of 599"), (eight_states, 600, "of 600 rows")):
        figure = plots.tracks(result)
        assert sum(len(line.get_xdata()) for line in figure.axes[0].lines if "state" in line.get_label()) == count
        assert note in figure.texts[0].get_text()


def test_autocorrelation_pairs_rows_in_time_order_within_tracks(disturbed):
    rows = disturbed.data.assign(residual=disturbed.residuals()["_x"]).sort_values(["=1+1", "time"])
    expected = [rows["residual"].corr(rows.groupby("=1+1")["residual"].shift(lag)) for lag in range(1, 6)]
    np.testing.assert_allclose(drawn(plots.residuals(disturbed, lags=5).axes[1], "_x").get_ydata(), expected)


def test_the_qq_plot_spreads_zeros_and_keeps_the_extremes(families):
    ordered = np.sort(families.residuals(spread_zeros=True)["gamma"])
    x, y = drawn(plots.residuals(families, "gamma").axes[0], "gamma").get_data()
    ranks = (stats.norm.cdf(x) * len(ordered) - 0.5).round().astype(int)
    assert (ranks[0], ranks[-1]) == (0, len(ordered) - 1)
    np.testing.assert_allclose(y, ordered[ranks])


def test_names_stay_text_in_any_format_and_under_the_users_style(disturbed):
    with mpl.rc_context({"text.usetex": True, "figure.autolayout": True}):
        before = dict(mpl.rcParams.copy())
        figure = plots.tracks(disturbed, ["$\\foo$", "ᓄᓇᕗᑦ\x01"])
        figure.savefig(io.BytesIO(), format="pdf", bbox_inches="tight")
        assert plots.profile(disturbed, "日本語")._repr_png_().startswith(b"\x89PNG")
        texts = {text.strip() for text in ET.fromstring(figure._repr_svg_()).itertext()}
        assert dict(mpl.rcParams.copy()) == before
    assert {"=1+1 $\\foo$", "=1+1 ᓄᓇᕗᑦ", "<script>"} <= texts
    assert figure.canvas.manager is None  # pyplot does not hold it


def test_a_figure_can_be_restyled_like_any_other(one_state):
    figure = plots.densities(one_state)
    figure.axes[0].set(xlabel=r"$\mu$")
    assert "μ" in set(ET.fromstring(figure._repr_svg_()).itertext())


@pytest.mark.parametrize(
    ("fit", "plot", "options", "advice"),
    [
        ("families", plots.profile, {}, "Fit with threshold="),
        ("families", plots.bootstrap, {}, "Fit with threshold="),
        ("undetected", plots.bootstrap, {}, r"Run result.bootstrap"),
        ("disturbed", plots.profile, {"group": "_x"}, "result.thresholds says why"),
        ("disturbed", plots.profile, {"curve": 3}, "table from result.profile"),
        ("disturbed", plots.bootstrap, {"group": "_x"}, "detection rate"),
        ("disturbed", plots.tracks, {"track": "z"}, "one or more of the labels"),
        ("disturbed", plots.tracks, {"x": "_x"}, "both x and y"),
        ("families", plots.densities, {"stream": "gama"}, "gamma"),
        ("families", plots.transitions, {"covariate": "heat"}, "habitat"),
        ("undetected", plots.transitions, {"covariate": "noise"}, "transitions='~ noise'"),
        ("one_state", plots.transitions, {}, "states=2"),
    ],
)
def test_a_plot_that_does_not_apply_says_what_to_do(request, fit, plot, options, advice):
    with pytest.raises(InputError, match=advice):
        plot(request.getfixturevalue(fit), **options)
