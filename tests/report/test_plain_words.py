"""The summary and the plots name things as a reader would."""

import pytest

import thmm_torch as thmm
from thmm_torch.data.plain_names import group_phrase
from thmm_torch.drawing.canvas import chosen
from thmm_torch.report import summary
from thmm_torch.wording import distinct_numbers, duration, lasting


@pytest.mark.parametrize(
    ("by", "group", "phrase"),
    [
        ("closest_noland", "1", "with no land in between"),
        ("noland", "0", "with land in between"),
        ("closest_VesselType", "30", "for fishing vessels"),
        ("Ship type", "70", "for cargo ships"),
        ("ship_type", "71", "for cargo ships of type 71"),
        ("VesselType", "1004", "for vessels of type 1004"),
        ("closest_vessel_type", "tug", "for tug"),
        ("closest_roadClass", "30", "where the nearest source's road class is 30"),
        ("age_class", "calf", "where age class is calf"),
    ],
)
def test_a_group_is_named_in_words(by, group, phrase):
    assert group_phrase(by, group) == phrase


def test_units_suit_the_size_of_what_they_measure():
    near = thmm.Threshold("distance_km", "below")
    assert near.phrase(0.00494, 0.004, 0.0061) == "within 4.94 m (95% confidence interval 4.00 to 6.10)"
    assert near.phrase(4.94) == "within 4.94 km"
    assert thmm.Threshold("range_m", "below").phrase(25_000) == "within 25.0 km"
    assert thmm.Threshold("sea_state").phrase(0.5) == "when sea state is above 0.500"
    assert [duration(seconds) for seconds in (0.2, 90, 10_800)] == ["0.2 s", "1.5 min", "3 h"]
    assert [lasting(3, step) for step in (0.5, 600, 3600, None)] == [
        ("1.5", "seconds"),
        ("30", "minutes"),
        ("3", "hours"),
        ("3", "time steps"),
    ]


def test_an_interval_has_the_digits_that_tell_its_ends_apart():
    assert distinct_numbers(1.294, 1.254, 1.343, digits=2) == ["1.29", "1.25", "1.34"]


def test_a_label_may_be_a_double_as_it_is_in_r(families):
    assert chosen("group", 1.0, ["0", "1"]) == ["1"] and chosen("group", 1.0, ["1.0", "1.5"]) == ["1.0"]
    assert thmm.plots.tracks(families, 2.0, stream="gamma").axes[0].get_title("left") == "ID 2"


def test_the_summary_gives_a_bootstrap_interval_only_to_a_detected_threshold(undetected):
    undetected.bootstrap(4, progress=False)
    try:
        assert undetected.bootstrap_limits["lower"].notna().all()
        assert "- The threshold: no interval; detected in" in undetected.summary()
    finally:
        undetected.bootstrap_limits = undetected.bootstrap_draws = None  # other tests share this fit


def test_the_summary_names_a_bootstrapped_group(disturbed):
    assert "- The threshold where <b> is $x$: 95% confidence interval" in disturbed.summary()


def test_a_p_value_is_never_split_between_lines():
    for length in range(95, 112):
        assert "(p = 0.01)" in summary._wrapped(f"{'x' * length} (p = 0.01)")
