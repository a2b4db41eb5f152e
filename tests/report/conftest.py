"""Small fits of each kind, made once."""

import numpy as np
import pandas as pd
import pytest

import thmm_torch as thmm

QUICK = {"starts": 3, "progress": False, "device": "cpu"}


def two_states(rng, stay):
    return np.cumsum(rng.random(len(stay)) > stay) % 2


@pytest.fixture(scope="session")
def ships():
    """Shuffled rows with awkward names. Two groups respond within 5; the third is hardly ever in range."""
    rng, rows = np.random.default_rng(1), 1200
    distance, group = np.exp(rng.uniform(0, 4, rows)), rng.choice(["$x$", "日本語"], rows)
    group[np.argsort(distance)[-3:]] = "_x"
    state = two_states(rng, np.where(distance < 5, 0.3, 0.95))
    frame = {
        "=1+1": np.repeat(["<script>", "$\\foo$", "ᓄᓇᕗᑦ\x01", *"abcdefghi"], 100),
        "time": np.tile(np.arange(100), 12),
        "<script>": rng.gamma(6, np.array([1, 6])[state] / 6),
        "_x": rng.normal(state),
        "$\\foo$": rng.normal(size=rows),
        "$d$": distance,
        "<b>": group,
    }
    return pd.DataFrame(frame).sample(frac=1, random_state=1)


@pytest.fixture(scope="session")
def ship_model():
    threshold = thmm.Threshold("$d$", disturbed="below", by="<b>")
    return {"track": "=1+1", "states": 2, "streams": {"<script>": "gamma", "_x": "normal"}, "threshold": threshold}


@pytest.fixture(scope="session")
def disturbed(ships, ship_model):
    result = thmm.fit(ships, transitions="~ `$\\foo$`", test="none", **ship_model, **QUICK)
    result.bootstrap(4, progress=False)
    return result


@pytest.fixture(scope="session")
def paper(ships, ship_model):
    return thmm.fit(ships, method="paper", log_beta_start={"$x$": [1.6, 0.1]}, ladder=[30], **ship_model, **QUICK)


@pytest.fixture(scope="session")
def undetected(ships, ship_model):
    unrelated = ships.assign(noise=np.random.default_rng(2).random(len(ships)))
    return thmm.fit(
        unrelated, test="score", replicates=19, **ship_model | {"threshold": thmm.Threshold("noise")}, **QUICK
    )


@pytest.fixture(scope="session")
def families():
    """A plain HMM with every family, positions across the date line, and two tracks of one row."""
    rng, rows = np.random.default_rng(3), 600
    state, heat = two_states(rng, np.full(rows, 0.9)), rng.normal(size=rows)
    columns = {
        "gamma": rng.gamma(8, (1 + 3 * state) / 8) * (rng.random(rows) > 0.1),
        "weibull": rng.weibull(3, rows) * (1 + state),
        "lognormal": rng.lognormal(state, 0.3),
        "exponential": rng.exponential(1 + state),
        "normal": rng.normal(3 * state + heat),
        "beta": rng.beta(3 + 4 * state, 4),
        "vonmises": rng.vonmises(np.pi * (1 - state), 2) % (2 * np.pi),
        "wrapped_cauchy": rng.vonmises(0, 1 + 3 * state),
        "poisson": rng.poisson(1 + 4 * state),
        "negative_binomial": rng.negative_binomial(5, 0.1 / (1 + 3 * state)),
        "bernoulli": (rng.random(rows) < 0.2 + 0.6 * state).astype(int),
        "categorical": np.array(["$\\foo$", "<script>", "_x"])[rng.binomial(2, 0.25 + 0.5 * state)],
    }
    streams = {name: name for name in columns} | {
        "normal": thmm.Normal(formulas={"mean": "~ heat"}),
        "vonmises": thmm.VonMises(estimate_mean=True),
    }
    frame = pd.DataFrame(columns).assign(
        ID=np.repeat([1, 2, 3, 4], [300, 298, 1, 1]),
        time=pd.date_range("2020-01-01", periods=rows, freq="h"),
        heat=heat,
        habitat=rng.choice(["$x$", "ice"], rows),
        Longitude=(np.linspace(179, 181, rows) + 180) % 360 - 180,
        Latitude=60 + rng.normal(0, 0.02, rows).cumsum(),
    )
    frame.loc[[5, 50], "weibull"] = frame.loc[7, "Latitude"] = np.nan
    formula = "~ habitat + cosinor(hour(time), 24)"
    return thmm.fit(frame, track="ID", states=2, streams=streams, transitions=formula, **QUICK)


@pytest.fixture(scope="session")
def one_state():
    return thmm.fit(pd.DataFrame({"y": [0.3, 1.2, -0.5, 0.9, 2.0]}), states=1, streams={"y": "normal"}, **QUICK)


@pytest.fixture(scope="session")
def eight_states():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame({"depth": rng.normal(rng.integers(8, size=200).repeat(4), 0.15)})
    return thmm.fit(frame, states=8, streams={"depth": "normal"}, max_steps=20, **QUICK)
