"""The bootstrap of a saved fit, in shards."""

import os
from pathlib import Path

import pandas as pd

from thmm_torch.analysis import resampling, storage
from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.analysis.migrations.work import is_same_fit
from thmm_torch.fitting.compute import Compute
from thmm_torch.fitting.job import progress_bar
from thmm_torch.options import check_integer
from thmm_torch.reading.replacing import replacing
from thmm_torch.reading.writing import write_csv
from thmm_torch.result import Result
from thmm_torch.studies.shards import Record, Shard, Store, fit_identity
from thmm_torch.studies.study import arithmetic

FOLDER_IN_A_FIT = "bootstrap"
_STEP = "replicates"
_OUTPUTS = ("config.yaml", "bootstrap_limits.csv", "bootstrap_draws.csv")


def run_bootstrap(
    fit: FittedModel,
    folder: Path,
    shard: Shard,
    replicates: int,
    unit: str | None = None,
    starts: int | None = None,
    seed: int | None = None,
    progress: bool = False,
) -> Store:
    """Fit whatever replicates the shard still lacks. The options are those of `Result.bootstrap`."""
    check_integer("replicates", replicates, 1, 999_999)
    job = fit.bootstrap_job(unit, starts, seed)
    settings = {"fit": _identity(fit), "unit": unit, "starts": job.search.starts, "seed": job.seed}
    settings["null"] = job.detection.null
    if job.is_parametric and fit.findings.final.on != fit.findings.best.on:
        # Replicates that were simulated from undetected thresholds too must not be mixed with these.
        settings["simulated_from"] = "the final model"
    request = {
        "items": replicates,
        "shards": shard.count,
        "steps": [_STEP],
        "thresholds": fit.thresholds[["group", "estimate"]].to_dict("list"),
        "resampling": resampling.describe_resampling(fit.setup, job, unit),
    }
    store = Store.claim(folder, "bootstrap", settings | arithmetic(job.problem.compute), request, _OUTPUTS)
    runs = [run for run, _ in store.to_do(shard)]
    with progress_bar(progress and bool(runs), "bootstrap", sum(map(len, runs))) as bar:
        for run in runs:
            for numbers, *found in job.batches(run):
                draws = resampling.draws_table(job, numbers, *found)
                store.write(_STEP, numbers, [rows.to_dict("list") for _, rows in draws.groupby("replicate")])
                bar.update(len(numbers))
    return store


def collect_bootstrap(store: Store) -> str:
    """Write the tables of a finished bootstrap, and return text to show."""
    draws = pd.concat(map(pd.DataFrame, store.read(_STEP, store.items)), ignore_index=True)
    limits = resampling.bootstrap_table(draws, pd.DataFrame(store.request["thresholds"]), store.request["resampling"])
    with replacing(store.folder / "bootstrap_limits.csv") as draft:
        write_csv(draws, draft.folder / "bootstrap_draws.csv")
        write_csv(limits, draft.folder / "bootstrap_limits.csv")
    return f"{limits.to_string(index=False)}\n\nSaved in {store.folder}.{_add_to_fit(store, draws)}"


def _add_to_fit(store: Store, draws: pd.DataFrame) -> str:
    """Add a bootstrap in its default place to the fit and its report, unless that would lose other replicates.

    Returns a sentence on what was done.
    """
    folder = Path(os.path.normpath(store.folder.absolute()))
    if folder.name != FOLDER_IN_A_FIT or not (folder.parent / storage.RESULT).is_file():
        return ""
    fit = storage.load(folder.parent, Compute("cpu"))
    if not is_same_fit(store.settings["fit"], _identity(fit)):
        return " It is of an earlier fit than the one beside it, which is left as it is."
    earlier = fit.bootstrap_draws
    if earlier is not None and not earlier["estimate"].equals(draws["estimate"][: len(earlier)]):
        return " The fit keeps the other bootstrap that it already has."
    result = Result(fit.with_bootstrap(draws, store.request["resampling"]))
    result.save(folder.parent, overwrite=True)
    result.report(folder.parent / "report.html")
    return " The fit and its report now have these limits."


def _identity(fit: FittedModel) -> Record:
    return fit_identity(fit.setup, fit.findings.final.log_likelihood)
