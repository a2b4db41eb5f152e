"""Run cells, and print each one's rates with exact 95% intervals, and the medians of its numbers. Resumable."""

import argparse
import json
import time
from fnmatch import fnmatch
from pathlib import Path

import pandas as pd
from scipy.stats import binomtest

from experiments.calibration.cells import CELLS
from thmm_torch.model.simulation import child_seed

SEED = 2


def rate(hits: pd.Series) -> str:
    low, high = binomtest(int(hits.sum()), len(hits)).proportion_ci()
    return f"{hits.mean():.0%} ({low:.0%} to {high:.0%})"


def outcomes(path: Path) -> list[dict]:
    """A last line that was cut short is left out, and done again."""
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.calibration", description=__doc__)
    parser.add_argument("cells", nargs="+", help=f"names or patterns, such as 'misfit/*', of: {', '.join(CELLS)}")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of the real tracks")
    parser.add_argument("--datasets", type=int, help="in place of each cell's own number; 0 only prints")
    parser.add_argument("--out", type=Path, default=Path("runs/calibration"))
    options = parser.parse_args(arguments)
    names = dict.fromkeys(name for pattern in options.cells for name in CELLS if fnmatch(name, pattern))
    if not names:
        parser.error(f"no cell matches {' '.join(options.cells)}")
    for name in names:
        path, cell = options.out / f"{name}.jsonl", CELLS[name]
        path.parent.mkdir(parents=True, exist_ok=True)
        done = outcomes(path)
        for dataset in range(len(done), cell.datasets if options.datasets is None else options.datasets):
            began = time.process_time()
            outcome = cell.trial(child_seed(SEED, name, dataset), options.data)
            done.append(outcome | {"CPU seconds": time.process_time() - began})
            path.write_text("".join(json.dumps(own, default=lambda value: value.item()) + "\n" for own in done))
        table = pd.DataFrame(outcomes(path))
        figures = (
            f"{key} {rate(own) if own.dtype == bool else f'{own.median():.3g} (mean {own.mean():.3g})'}"
            for key, own in table.items()
        )
        print(f"{name}, {len(table)} data sets: {'; '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
