"""A fit follows what its protocol does, whatever that protocol is called."""

import pytest
from examples import quick_fit, ships
from pandas.testing import assert_frame_equal

from thmm_torch.fitting.protocols import PROTOCOLS


@pytest.mark.parametrize("method", ["global", "paper"])
def test_a_protocol_gives_the_same_fit_under_another_name(method, monkeypatch):
    monkeypatch.setitem(PROTOCOLS, "renamed", PROTOCOLS[method])
    scenario = ships()
    table = scenario.simulate(1)
    options = {"threshold": scenario.spec.threshold, "test": "none"}
    usual = quick_fit(table, method=method, **options)
    renamed = quick_fit(table, method="renamed", **options)
    assert usual.thresholds["detected"].all()
    assert_frame_equal(renamed.thresholds, usual.thresholds)
    assert renamed.warnings == usual.warnings
    assert renamed.methods() == usual.methods()
