"""With known states, each move of a two-state chain is a binomial additive model. mgcv 1.8-41 made the reference."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import thmm_torch as thmm

HERE = Path(__file__).parent / "mgcv"
FORMULAS = {
    "thin_plate": '~ s(x) + s(hour, bs="cc", k=8, period=24) + s(animal, bs="re") + s(animal, z, bs="re")',
    "by": '~ sex + s(x, bs="cr", k=8, by=sex)',
}


@pytest.mark.parametrize("name", FORMULAS)
def test_curves_degrees_of_freedom_and_standard_deviations_are_mgcvs(name):
    options = {"track": "animal", "time": None, "streams": {"step": "gamma"}, "states": 2, "known_states": "state"}
    result = thmm.fit(HERE / "chain.csv.gz", **options, transitions=FORMULAS[name], starts=1, progress=False)
    terms, curves = (
        pd.read_csv(HERE / f"{table}.csv").query("model == @name", local_dict={"name": name})
        for table in ("terms", "curves")
    )
    ours = result.smooths.sort_values("parameter", kind="stable")
    assert_allclose(ours[["edf", "sd"]], terms[["edf", "sd"]], rtol=0.05)
    covariates = ["x", "hour"] if name == "thin_plate" else ["x", "sex"]
    found = result.transitions({column: curves[column].unique() for column in covariates}).query(
        "from_state != to_state"
    )
    found["move"] = found["from_state"].astype(str) + ">" + found["to_state"].astype(str)
    both = curves.merge(found, on=["move", *covariates])
    assert len(both) == len(curves)
    assert np.abs(logit(both["estimate"]) - both["logit"]).max() < 0.05 * both["logit"].std()
    assert_allclose((logit(both["upper"]) - logit(both["lower"])) / 3.92, both["se"], rtol=0.05)
