"""How often the paper's rule detects a threshold when R's nlminb takes the steps of the authors' simulation script.

The likelihood is our own, in C, where the script has RTMB's. It needs R and a C compiler. Resumable.
"""

import argparse
import math
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from experiments.paper_study import published
from experiments.scenarios import built_in_scenario
from thmm_torch.reading.writing import atomic_write
from thmm_torch.studies.study import dataset_seed
from thmm_torch.studies.tables import rate

_HERE = Path(__file__).parent
# The script constrains the slowest state to change, and simulates a disturbance that spares the fastest instead.
_DISTURBED = [[0.7, 0.15, 0.15], [0.15, 0.7, 0.15], [0.05, 0.05, 0.9]]
_CELLS = ("1b-1000", "1b-3000", "1b-5000", "1b-10000", "1a-1000", "1a-3000", "1a-5000", "1a-10000", "rare")
_OPEN_FROM = 1 + math.log(0.001 / 0.999) / 500  # the beta0 at which the highest gate reaches 0.001


def build(folder: Path) -> Path:
    shutil.copy(_HERE / "likelihood.c", folder)
    library = folder / "likelihood.so"
    subprocess.run(
        ["R", "CMD", "SHLIB", "-o", library.name, "likelihood.c"], cwd=folder, check=True, stdout=subprocess.DEVNULL
    )
    return library


def fit_starts(library: Path, cell: str, dataset: int, starts: int, out: Path) -> pd.DataFrame:
    path, seed = out / f"{cell}_{starts}_starts_{dataset}.csv", dataset_seed(1, dataset)
    if not path.exists():
        name, _, rows = cell.partition("-")
        data = library.with_name("data.csv")
        built_in_scenario(name, rows=int(rows or 10_000), disturbed=_DISTURBED).simulate(seed).to_csv(data)
        with atomic_write(path) as temporary:
            subprocess.run(
                ["Rscript", *map(str, (_HERE / "steps.R", library, data, starts, seed, temporary))], check=True
            )
    return pd.read_csv(path).assign(dataset=dataset)


def describe(starts: pd.DataFrame) -> list[str]:
    """The script keeps the best of the starts that nlminb calls converged."""
    starts = starts.assign(opens=starts["beta0"] > _OPEN_FROM).sort_values("value")
    winners = [kept.groupby("dataset")["opens"].first() for kept in (starts[starts["converged"] == 1], starts)]
    rates = ["{:.2f} ± {:.2f}".format(*rate("", opens).values()) for opens in winners]
    shares = (starts["beta0_after_ladder"] > _OPEN_FROM).mean(), starts["opens"].mean()
    return [str(len(winners[0])), *rates, *(f"{share:.3f}" for share in shares)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.script_replica", description=__doc__)
    parser.add_argument("--cells", nargs="+", choices=_CELLS, default=["1b-1000", "1b-3000"])
    parser.add_argument("--datasets", type=int, default=50)
    parser.add_argument("--starts", type=int, default=50)
    parser.add_argument("--out", type=Path, default=Path("runs/script_replica"))
    options = parser.parse_args(arguments)
    if not shutil.which("Rscript"):
        sys.exit("script_replica: Rscript is not on the path. Install R.")
    print(
        "| Cell | Published | Data sets | Detected | With unconverged starts too | Starts open after the ladder "
        "| Starts open at the end |\n" + "| --- " * 7 + "|"
    )
    with TemporaryDirectory() as folder:
        library = build(Path(folder))
        for cell in options.cells:
            found = [fit_starts(library, cell, k, options.starts, options.out) for k in range(options.datasets)]
            row = [cell, published.LASSO_DETECTION.get((cell, "all"), ""), *describe(pd.concat(found))]
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
