"""Run the paper's simulation study and write its tables and figures. Run it again to go on, or to add rules."""

import argparse
import sys
from pathlib import Path

from experiments.paper_study.cells import Cell, chosen_cells
from experiments.paper_study.page import write_page
from thmm_torch import cli
from thmm_torch.errors import InputError
from thmm_torch.studies.shards import MANIFEST, Store
from thmm_torch.studies.tables import StudyTables

_RULES = ["paper", "score", "lr"]
_QUICK_CELLS = ["1a-1000", "1b-1000", "2b", "rare_93", "prior-0.1"]
_QUICK_ROWS = 1000
_QUICK_OPTIONS = ["datasets=3", "starts=5", "replicates=19"]


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.paper_study", description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, help="default: runs/paper_study, or runs/paper_study_quick")
    add("--rules", nargs="+", choices=_RULES, default=_RULES, help="default: all three")
    add("--cells", nargs="+", metavar="NAME", help="such as 1b-3000, or 1b for all its lengths; default: all")
    add("--jobs", type=int, default=1, help="processes, each with a shard of every cell; needs the cluster extra")
    add("--quick", action="store_true", help="a few tiny cells: shows that it works, not what it finds")
    add("--page", type=Path, metavar="FOLDER", help="where tables.md and the figures go; default: OUT/page")
    add("--page-only", action="store_true", help="fit nothing, and report the cells that are finished")
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="options for `thmm study`, such as limits=true")
    options = parser.parse_args(arguments)
    if options.jobs < 1:
        parser.error("--jobs must be 1 or more")
    options.out = options.out or Path("runs/paper_study_quick" if options.quick else "runs/paper_study")
    return options


def run_cell(cell: Cell, options: argparse.Namespace) -> None:
    rules = [rule for rule in options.rules if rule in (cell.rules or _RULES)]
    if not rules:
        return
    overrides = [*cell.overrides, f"rules=[{','.join(rules)}]", "null=model", f"out={options.out / cell.name}"]
    if options.quick:
        overrides += [*_QUICK_OPTIONS, *([] if cell.rows else [f"rows={_QUICK_ROWS}"])]
    # Only the global search has profile limits.
    overrides += [item for item in options.set if rules != ["paper"] or not item.startswith("limits=")]
    if options.jobs > 1:
        jobs = options.jobs
        overrides += ["-m", f"shard=range({jobs})", f"shards={jobs}"]
        overrides += ["hydra/launcher=cores", f"hydra.launcher.n_jobs={jobs}"]
    print(f"\n{cell.name}", flush=True)
    own, sys.argv = sys.argv, ["thmm", "study", *overrides]
    try:
        cli.main()
    finally:
        sys.argv = own


def finished_cells(folder: Path) -> dict[Cell, StudyTables]:
    """Each with the rules that it has finished, even if it is part of the way through another."""
    finished = {}
    for cell in chosen_cells(None):
        if (folder / cell.name / MANIFEST).exists():
            tables = StudyTables(store := Store.open(folder / cell.name))
            if tables.rules:
                finished[cell] = tables
            if missing := store.missing():
                print(missing)
    return finished


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    try:
        cells = chosen_cells(options.cells or (_QUICK_CELLS if options.quick else None))
        for cell in [] if options.page_only else cells:
            run_cell(cell, options)
        if not (finished := finished_cells(options.out)):
            raise InputError(f"{options.out} holds no finished cell. Run some, or name another folder with --out.")
        print(f"\nWrote {write_page(finished, options.page or options.out / 'page')}.")
    except InputError as error:
        sys.exit(f"paper_study: {error}")


if __name__ == "__main__":
    main()
