"""The answers that open the summary and the report."""

from dataclasses import replace

import numpy as np
import pytest
from examples import fit_herd, herd

from thmm_torch.report.summary import analysts_answers


def by_question(view):
    return {answer.question: answer.text for answer in analysts_answers(view)}


@pytest.fixture(scope="module")
def two_quiet_groups():
    frame = herd(thresholds={"all": None}, rows=800).simulate(1)
    frame["side"] = np.where(frame.index // 10 % 2, "east", "west")
    return fit_herd(frame, by="side", starts=2, test="lr", replicates=19).view


def test_the_questions_come_in_the_order_of_an_assessment(disturbed):
    assert list(by_question(disturbed.view)) == [
        "Is there a response?",
        "Could it be the place?",
        "At what range?",
        "What changes?",
        "What does it cost?",
        "What next?",
    ]


def test_with_no_detection_in_either_group_nothing_is_said_of_place_or_change(two_quiet_groups):
    said = by_question(two_quiet_groups)
    east, west = two_quiet_groups.thresholds["p_value"]
    assert said["Is there a response?"].startswith(
        f"No response was detected where side is east (p = {east:.2g}) or where side is west (p = {west:.2g}),"
    )
    assert list(said) == ["Is there a response?", "At what range?", "What does it cost?", "What next?"]
    assert "without `by`" not in said["What next?"]


def test_a_joint_test_that_rejects_alone_is_the_first_thing_said(two_quiet_groups):
    findings = replace(
        two_quiet_groups.findings, tests=two_quiet_groups.findings.tests.assign(p_value=[0.05, 0.4, 0.6])
    )
    said = by_question(replace(two_quiet_groups, findings=findings))
    assert said["Is there a response?"].startswith(
        "The data show some threshold (p = 0.05 over all groups), but no one"
    )
    assert said["What next?"].startswith("Try a fit without `by`")
