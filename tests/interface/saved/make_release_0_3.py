"""Makes release_0_3/: work saved by release 0.3.0 from made-up data, and what that release makes of it.

Run it with the release, commit 2b874cf:

    git worktree add ../release 2b874cf
    PYTHONPATH=../release OMP_NUM_THREADS=1 python tests/interface/saved/make_release_0_3.py

Beside what earlier releases have, `prepared` holds tables as `thmm prepare` wrote them, each with its sources.
"""

import json
from pathlib import Path

import making
import numpy as np
import pandas as pd
import shapely
from make_release_0_1 import NEAR, STOPS
from make_release_0_2 import SCENARIO, new_tables
from make_release_0_2 import tags as tags_without_sources

import thmm_torch as thmm
from thmm_torch.inference.detection import Detection

TARGET = Path(__file__).resolve().parent / "release_0_3"
ANIMALS, HOURS = 4, 160
START = pd.Timestamp("2021-06-01", tz="UTC")
KM_A_DEGREE = 111.2  # on the equator, where all this happens
ROAD = shapely.LineString([(-0.2, 0.01), (0, -0.01), (0.2, 0.02)])
ISLAND = shapely.box(-0.1, 0.05, 0.02, 0.06)
PREPARED = {
    "ships": ["sources=ships.csv", "source_keep=[kind]", "land=island.geojson"],
    "piling": ["sources=piling.csv", "source_keep=[hammer]", "method=crw", "location_error_m=100"],
    "road": ["sources=road.geojson"],
}
CLOSEST = NEAR | {"column": "closest_km"}
TESTED = {"streams": {"step": "gamma"}, "replicates": 19}
# Each fit's table, and its options.
FITS = {
    "ships": ("ships", TESTED | {"threshold": CLOSEST, "null": "source"}),
    "land": ("ships", TESTED | {"threshold": CLOSEST | {"by": "closest_noland"}, "test": "none"}),
    "attribute": ("ships", TESTED | {"threshold": NEAR | {"by": "kind"}, "test": "score", "replicates": 39}),
    "heading": (
        "ships",
        {"threshold": NEAR, "streams": {"step": "gamma", "source_heading": "vonmises"}, "test": "none"},
    ),
    "gradual": ("ships", TESTED | {"threshold": CLOSEST | {"shape": "gradual", "lingers": True}}),
    "error": ("piling", TESTED | {"threshold": NEAR | {"error": "position_error_km"}}),
    "road": ("road", TESTED | {"threshold": NEAR | {"by_animal": True}}),
}
SEARCH = ["starts=3", "ladder=[20]", "progress=false"]
FIT = ["fit", "data.track=ID", "model.streams.step=gamma", "model.states=2", "model.threshold.disturbed=below", *SEARCH]
TO_SHIPS = [*FIT, "data.path=prepared/ships.csv.gz", "model.threshold.column=closest_km"]
LONGER_TEST = ["test=lr", "replicates=99"]  # of more than one batch, so that it can be stopped
STUDY = ["study", *SEARCH, "replicates=19", "datasets=2", "batch=1"]
COMMANDS = {
    "study_of_scenario": [*STUDY, "scenario=passing_ships", "rows=600"],
    "study_of_fit": [*STUDY, "run=fits/ships", "threshold=4", "test=score"],
    "bootstrap": ["bootstrap", "-m", "run=fits/ships", "replicates=4", "shards=2", "shard=0,1", "progress=false"],
    "fit_in_search": [*FIT, "data.path=tags.csv", "model.threshold.column=distance_km", "test=score", "replicates=19"],
    "fit_in_test": [*TO_SHIPS, *LONGER_TEST],
    "fit_in_place_test": [*FIT, "data.path=prepared/road.csv.gz", "model.threshold.column=distance_km", *LONGER_TEST],
}
IN_PLACE_TEST = (Detection, "step", lambda detection: detection.settings.null == "decoy" and detection.progress > 0)


def ships(rng):
    """Thirty passes from west to east, each of four hours."""
    passes = []
    for number, hour in enumerate(np.sort(np.r_[-3, rng.uniform(0, HOURS, 28), HOURS])):
        times = START + pd.to_timedelta(np.round(hour * 60) + np.arange(0, 241, 30), "min")
        place = {"lon": np.linspace(-0.2, 0.2, 9), "lat": round(rng.normal(0, 0.04), 3)}
        passes.append(
            pd.DataFrame({"vessel": f"V{number}", "time": times, "kind": ["cargo", "tug"][number % 2]} | place)
        )
    return pd.concat(passes)


def piling(rng):
    starts = START + pd.to_timedelta(np.arange(14) * 11 + rng.integers(0, 5, 14), "h")
    place = {"lon": rng.normal(0, 0.02, 14).round(3), "lat": rng.normal(0, 0.02, 14).round(3)}
    return pd.DataFrame({"start": starts, "end": starts + pd.Timedelta("5h"), "hammer": ["big", "small"] * 7} | place)


def fixes(rng, distance_km):
    """Animals that keep to a home range, and mostly travel within 4 km of a source."""
    rows = []
    for animal in range(ANIMALS):
        place, is_fast = rng.normal(0, 3, 2), False
        for time in pd.date_range(START, periods=HOURS, freq="h"):
            is_near = distance_km(place, time) < 4
            is_fast = rng.random() < (0.9 if is_near else 0.5 if is_fast else 0.08)
            rows.append((f"A{animal}", time, *(place / KM_A_DEGREE).round(5)))
            direction = rng.normal(0, 1, 2) - place / 8
            place = place + rng.gamma(6, (2.0 if is_fast else 0.3) / 6) * direction / np.hypot(*direction)
    return pd.DataFrame(rows, columns=["animal", "time", "lon", "lat"])


def to_nearest(place, sources):
    return np.hypot(*(sources[["lon", "lat"]].to_numpy() * KM_A_DEGREE - place).T).min(initial=np.inf)


def prepare_tables():
    rng = np.random.default_rng(1)
    reports, bouts = ships(rng), piling(rng)
    reports.to_csv("ships.csv", index=False)
    bouts.to_csv("piling.csv", index=False)
    for name, shape in (("road", ROAD), ("island", ISLAND)):
        feature = {"type": "Feature", "properties": {}, "geometry": shapely.geometry.mapping(shape)}
        Path(f"{name}.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    distances = {
        "ships": lambda place, time: to_nearest(
            place, reports[(reports["time"] - time).abs() <= pd.Timedelta("30min")]
        ),
        "piling": lambda place, time: to_nearest(place, bouts[(bouts["start"] <= time) & (time < bouts["end"])]),
        "road": lambda place, _: 3 * ROAD.distance(shapely.Point(place / KM_A_DEGREE)) * KM_A_DEGREE,
    }
    for name, options in PREPARED.items():
        fixes(rng, distances[name]).to_csv("fixes.csv", index=False)
        making.thmm_command(["prepare", "data.path=fixes.csv", "interval=1h", *options, f"out=prepared/{name}.csv.gz"])
    making.keep("prepared", TARGET / "prepared")


def tables_of_sources(result):
    tables = new_tables(result) | {"impact": result.impact()}
    return tables | ({"avoidance": result.avoidance()} if len(result.view.findings.avoidance) else {})


def make():
    prepare_tables()
    for name, (table, options) in FITS.items():
        result = thmm.fit(f"prepared/{table}.csv.gz", track="ID", states=2, starts=8, progress=False, **options)
        if name == "land":
            result.name_states(["resting", "travelling"])
            result.bootstrap(4, progress=False)
        making.save_without_tables(result, name)
        making.save_expected(TARGET, name, None, tables_of_sources)
    stops = STOPS | {"fit_in_place_test": IN_PLACE_TEST}
    making.save_work(TARGET, COMMANDS, stops, tags_without_sources(), SCENARIO)


if __name__ == "__main__":
    making.make_afresh(TARGET, "0.3.0", make)
