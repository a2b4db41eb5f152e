"""In the paper's scenarios: how often both tests reject, with the model's null. Resumable."""

import argparse
import subprocess
import sys
from pathlib import Path

import pandas as pd

from experiments.calibration.__main__ import rate

# Scenario, rows, data sets, replicates. With 39 replicates a test is still exact at 5%, and a little less powerful.
TESTS = [
    ("1b", 1000, 200, 199),
    ("1b", 3000, 200, 199),
    ("1a", 1000, 200, 199),
    ("1a", 3000, 50, 39),
    ("rare", 10_000, 50, 39),
    ("2b", 10_000, 50, 39),
]
SEED = 2


def rejections(out: Path) -> None:
    print("| Scenario | Rows | Group | Threshold | Data sets | Replicates | Likelihood ratio | Score |")
    print("|---" * 8 + "|")
    for scenario, rows, datasets, replicates in TESTS:
        folder = out / f"{scenario}-{rows}"
        options = [f"scenario={scenario}", f"rows={rows}", f"datasets={datasets}", f"replicates={replicates}"]
        command = [sys.executable, "-m", "thmm_torch", "study", "rules=[score,lr]", "search=false", "starts=8"]
        options += ["null=model"]
        options += [f"seed={SEED}", f"out={folder}", "progress=false"]
        subprocess.run([*command, *options], check=True, stdout=subprocess.DEVNULL)
        for group, own in pd.read_csv(folder / "datasets.csv").groupby("group"):
            truth = "none" if own["truth"].isna().all() else f"{own['truth'].iloc[0]:g}"
            cells = scenario, f"{rows:,}", group, truth, len(own), replicates
            rates = rate(own["lr_detected"]), rate(own["score_detected"])
            print(f"| {' | '.join(map(str, cells + rates))} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.calibration.paper_scenarios", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/calibration"))
    rejections(parser.parse_args().out)


if __name__ == "__main__":
    main()
