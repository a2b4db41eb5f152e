"""Run cells, keep their outcomes, and print each one's rates with exact 95% intervals and the medians of its numbers.

A cell goes on from its kept outcomes only if this very code made them, and else starts afresh.
"""

import argparse
import time
from fnmatch import fnmatch
from pathlib import Path

import pandas as pd
from scipy.stats import binomtest

from experiments.calibration.cells import CELLS
from experiments.calibration.outcomes import FOLDER, Outcomes, pages, this_code, with_current_figures
from thmm_torch.model.simulation import child_seed

SEED = 2


def rate(hits: pd.Series) -> str:
    low, high = binomtest(int(hits.sum()), len(hits)).proportion_ci()
    return f"{hits.mean():.0%} ({low:.0%} to {high:.0%})"


def run_cell(name: str, datasets: int, data: Path, out: Path, code: str) -> None:
    """Bring a cell up to so many data sets. Its kept outcomes are replaced only once the new ones are complete."""
    finished = out / f"{name}.json"
    unfinished = out / f"{name}.unfinished"
    saved = (Outcomes.read(path) for path in (unfinished, finished) if path.exists())
    outcomes = next((own for own in saved if own.code == code), Outcomes(code, {}))
    if len(outcomes) >= datasets:
        return
    for dataset in range(len(outcomes), datasets):
        began = time.process_time()
        outcome = CELLS[name].trial(child_seed(SEED, name, dataset), data)
        outcomes.add(outcome | {"CPU seconds": round(time.process_time() - began, 2)})
        outcomes.write(unfinished)
    unfinished.replace(finished)


def _summarised(values: pd.Series) -> str:
    if values.dtype == bool:
        return rate(values)
    return f"{values.median():.3g} (mean {values.mean():.3g})"


def described(outcomes: Outcomes) -> str:
    columns = {name: pd.Series(outcomes.values(name)) for name in outcomes.columns}
    figures = (f"{name} {_summarised(own)}" for name, own in columns.items())
    return f"{max(map(len, columns.values()))} data sets, by {outcomes.code}: {'; '.join(figures)}"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.calibration", description=__doc__)
    parser.add_argument("cells", nargs="*", help=f"names or patterns, such as 'misfit/*', of: {', '.join(CELLS)}")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of the real tracks")
    parser.add_argument("--datasets", type=int, help="in place of each cell's own number; 0 only prints")
    parser.add_argument("--out", type=Path, default=FOLDER)
    parser.add_argument("--docs", action="store_true", help="then write the docs' figures afresh from the outcomes")
    options = parser.parse_args(arguments)
    names = dict.fromkeys(name for pattern in options.cells for name in CELLS if fnmatch(name, pattern))
    if not names and (options.cells or not options.docs):
        parser.error(f"no cell matches {' '.join(options.cells)}")
    code = this_code()
    for name in names:
        datasets = CELLS[name].datasets if options.datasets is None else options.datasets
        run_cell(name, datasets, options.data, options.out, code)
        if (path := options.out / f"{name}.json").exists():
            print(f"{name}, {described(Outcomes.read(path))}", flush=True)
    for page in pages() if options.docs else ():
        page.write_text(with_current_figures(page.read_text(encoding="utf-8"), options.out), encoding="utf-8")


if __name__ == "__main__":
    main()
