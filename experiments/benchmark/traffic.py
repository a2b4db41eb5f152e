"""Raw files of simulated fixes, AIS and islands, as large as a big study's."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

START = np.datetime64("2022-01-01T00:00:00")
CENTRE = np.array([-80.0, 72.0])
HALF_SIZE = np.array([10.0, 3.0])
ANIMALS = 50
AIS_HEADER = (
    "MMSI,BaseDateTime,LAT,LON,SOG,COG,Heading,VesselName,IMO,CallSign,VesselType,Status,Length,Width,Draft,Cargo,"
    "TransceiverClass\n"
)
AIS_REST = "12.3,216.3,511,EXAMPLE TRADER,IMO0000000,WDJ7542,70,0,{length},30,9.5,70,A\n"


def loops(rng: np.random.Generator, count: int, kmh: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Where each of `count` movers is at a time in seconds: on its own closed path through the area."""
    phase = rng.uniform(0, 2 * np.pi, (count, 2))
    rate = rng.uniform(0.5, 1, (count, 2)) * kmh / 3600 / 340
    return lambda who, seconds: CENTRE + HALF_SIZE * np.sin(phase[who] + rate[who] * seconds[:, None])


def write_inputs(folder: Path, fixes: int, reports: int, vessels: int = 200) -> None:
    """Write fixes.csv, ais.csv and land.geojson."""
    rng = np.random.default_rng(1)
    animal, step = np.divmod(np.arange(fixes), fixes // ANIMALS)
    seconds = step * 1800 + rng.integers(0, 300, fixes)
    lon, lat = (loops(rng, animal.max() + 1, 4)(animal, seconds) + rng.normal(0, 0.002, (fixes, 2))).T
    pd.DataFrame({"animal": animal, "time": START + seconds, "lon": lon, "lat": lat}).to_csv(
        folder / "fixes.csv", index=False
    )

    position = loops(rng, vessels, 25)
    rest = [AIS_REST.format(length=20 + vessel) for vessel in range(vessels)]
    with (folder / "ais.csv").open("w") as file:
        file.write(AIS_HEADER)
        for part in np.array_split(np.arange(reports), reports // 500_000 + 1):
            vessel, at = part % vessels, part * int(seconds.max()) // reports
            rows = zip(vessel.tolist(), (START + at).astype(str).tolist(), position(vessel, at).tolist(), strict=True)
            file.writelines(f"{316000000 + v},{t},{y:.5f},{x:.5f},{rest[v]}" for v, t, (x, y) in rows)

    turn = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    shore = 0.02 * HALF_SIZE * (np.column_stack([np.cos(turn), np.sin(turn)]).T * (1 + 0.3 * np.sin(9 * turn))).T
    islands = [
        [(centre + shore[[*range(500), 0]]).tolist()] for centre in CENTRE + HALF_SIZE * rng.uniform(-1, 1, (200, 2))
    ]
    (folder / "land.geojson").write_text(json.dumps({"type": "MultiPolygon", "coordinates": islands}))
