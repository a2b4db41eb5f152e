"""In the paper's scenarios: both tests with the model's null, and the coverage of both kinds of interval. Resumable."""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import thmm_torch as thmm
from experiments.calibration.__main__ import rate
from experiments.scenarios import built_in_scenario
from thmm_torch.model.simulation import child_seed
from thmm_torch.reading.writing import write_table

# Scenario, rows, data sets, replicates. With 39 replicates a test is still exact at 5%, and a little less powerful.
TESTS = [
    ("1b", 1000, 200, 199),
    ("1b", 3000, 200, 199),
    ("1a", 1000, 200, 199),
    ("1a", 3000, 50, 39),
    ("rare", 10_000, 50, 39),
    ("2b", 10_000, 50, 39),
]
COVERAGE = {"1a, 3,000 rows in 60 tracks": {"name": "1a", "rows": 3000, "tracks": 60}}
SEED, BOOTSTRAP_REPLICATES = 2, 99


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


def limits_of(scenario: thmm.Scenario, seed: int) -> dict[str, float]:
    """Untested, so that every data set has limits, whether or not its threshold would be detected."""
    spec = scenario.spec
    model = {"streams": spec.streams, "states": spec.states, "threshold": spec.threshold}
    result = thmm.fit(scenario.simulate(seed), track="ID", **model, starts=16, test="none", seed=seed, progress=False)
    # The limits alone: `result.bootstrap` would also test every replicate, at several times the cost.
    job = result.view.bootstrap_job(None, None, None)
    draws = job.problem.user_thresholds(job.thresholds(*job.replicates(range(BOOTSTRAP_REPLICATES))))
    percentile = np.quantile(draws, [0.025, 0.975], method="weibull")
    values = [*result.thresholds.iloc[0][["lower", "upper"]], *percentile]
    return dict(zip(["profile_lower", "profile_upper", "percentile_lower", "percentile_upper"], values, strict=True))


def coverage(out: Path, datasets: int) -> None:
    print("| Scenario | Data sets | Profile limits | Median width | Percentile limits | Median width |")
    print("|---|---|---|---|---|---|")
    for number, (label, design) in enumerate(COVERAGE.items()):
        scenario = built_in_scenario(**design)
        path = out / f"coverage-{number}.csv"
        rows = pd.read_csv(path).to_dict("records") if path.exists() else []
        for dataset in range(len(rows), datasets):
            rows.append(limits_of(scenario, child_seed(SEED, "coverage", dataset)))
            write_table(pd.DataFrame(rows), path)
        table, truth, cells = pd.DataFrame(rows), scenario.truth["all"], []
        for kind in ("profile", "percentile"):
            lower, upper = table[f"{kind}_lower"], table[f"{kind}_upper"]
            cells += [rate((lower <= truth) & (truth <= upper)), f"{(upper - lower).median():.2f}"]
        print(f"| {label} | {len(table)} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.calibration.paper_scenarios", description=__doc__)
    parser.add_argument("part", choices=["tests", "coverage"])
    parser.add_argument("--datasets", type=int, default=100, help="for coverage")
    parser.add_argument("--out", type=Path, default=Path("runs/calibration"))
    options = parser.parse_args()
    if options.part == "tests":
        rejections(options.out)
    else:
        coverage(options.out, options.datasets)


if __name__ == "__main__":
    main()
