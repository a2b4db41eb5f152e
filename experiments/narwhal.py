"""The paper's case study by both methods, beside the published figures."""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd

import thmm_torch as thmm
from experiments.calibration.cells import KINDS
from experiments.reindeer import describe

SEEDS = (1, 2, 3, 4, 5)
MODEL = {
    "track": "ID",
    "streams": {"step": "gamma", "angle": "vonmises", "max_dep": "gamma"},
    "transitions": "~ dtoshore",
    "threshold": thmm.Threshold("distance_km", disturbed="below", by="noland", baseline_beyond=77.396),
    "progress": False,
}


def fitted(data: Path, folder: Path, **options: object) -> thmm.Result:
    if not (folder / "result.json").exists():
        thmm.fit(data, **MODEL | options).save(folder)
    return thmm.load(folder)


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(index=False, float_format='{:.3f}'.format)}", flush=True)


def seeds(data: Path, out: Path) -> None:
    rows = []
    for method in ("paper", "global"):
        for seed in SEEDS:
            result = fitted(data, out / f"{method}-{seed}", method=method, test="none", seed=seed)
            at_best = result.optima["starts"][(result.optima["log_likelihood"] - result.log_likelihood).abs() < 0.01]
            rows.append([method, seed, *result.thresholds["estimate"], result.log_likelihood, at_best.sum()])
    columns = ["method", "seed", "behind land", "open water", "log-likelihood", "starts at it"]
    show("Five seeds", pd.DataFrame(rows, columns=columns))


def paper(data: Path, out: Path) -> None:
    result = fitted(data, out / "paper-1", method="paper", test="none", seed=1)
    show("Time budget", result.time_budget())
    show("Transitions", result.transitions({"dtoshore": [0.65, 5.43]}))
    show("Baseline cutoffs", result.profile(cutoffs=[50, 60, 70, 77.396, 100]))
    show("Bootstrap by the paper's protocol", result.bootstrap(200, progress=False))


def default(data: Path, out: Path) -> None:
    result = fitted(data, out / "default")
    print(result.summary())
    show("Tests", result.tests)
    began = time.perf_counter()
    show("Bootstrap", result.bootstrap(200, progress=False))
    print(f"The bootstrap took {time.perf_counter() - began:.0f} s.")


def kinds(data: Path, out: Path) -> None:
    for name, kind in KINDS.items():
        describe(name, fitted(data, out / name, threshold=replace(MODEL["threshold"], **kind)))


def main() -> None:
    parts = {part.__name__: part for part in (seeds, paper, default, kinds)}
    parser = argparse.ArgumentParser("python -m experiments.narwhal", description=__doc__)
    parser.add_argument("data", type=Path, help="the paper's data_casestudy.csv")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--out", type=Path, default=Path("runs/narwhal_study"))
    options = parser.parse_args()
    for part in options.parts:
        parts[part](options.data, options.out)


if __name__ == "__main__":
    main()
