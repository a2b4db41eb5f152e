"""From finished pieces to the files that people read: of one study, of a sweep, or of a bootstrap."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from thmm_torch.analysis import storage
from thmm_torch.errors import InputError
from thmm_torch.fitting.compute import Compute
from thmm_torch.reading.ordering import natural_order
from thmm_torch.reading.replacing import replacing
from thmm_torch.reading.writing import write_csv, write_table
from thmm_torch.studies import board, figures, sweeps
from thmm_torch.studies.bootstraps import collect_bootstrap
from thmm_torch.studies.shards import MANIFEST, Store
from thmm_torch.studies.tables import StudyTables

_SHOWN = ("rule", "null", "group", "truth", "datasets", "detection_rate", "detection_rate_se", "place_rate")
_SHOWN_ESTIMATES = ("median", "bias", "spread", "coverage")
_HYDRAS_RECORD = "multirun.yaml"  # all that marks a sweep of release 0.3 or earlier
_OF_A_GROUP = ["group", "detected", "estimate", "lower", "upper", "p_value"]


def collect(folder: Path) -> tuple[str, list[str]]:
    """Merge all that is finished in or under a folder. Returns text to show, and a sentence on each that is not."""
    found = sorted((path.parent for path in folder.rglob(MANIFEST)), key=lambda path: natural_order(str(path)))
    fits = _fit_folders(folder)
    if not found and not fits:
        raise InputError(
            f"{folder} holds no study or bootstrap, and no sweep of fits. Name the out that one was given."
        )
    shown = []
    missing = []
    studies = {}
    for store in map(Store.open, found):
        if lacking := store.missing():
            missing.append(lacking)
        elif store.kind == "bootstrap":
            shown.append(collect_bootstrap(store))
        else:
            studies[store.folder.relative_to(folder).as_posix()] = write_study(store)
    if list(studies) == ["."]:
        shown.append(describe(studies["."].summary, folder))
    elif studies:
        shown.append(_write_sweep(studies, folder))
    text, unfinished = _gather_fits(fits, folder, "sweep_fits.csv" if studies else "sweep_summary.csv")
    return "\n\n".join(filter(None, [*shown, text])), [*missing, *unfinished]


def write_study(store: Store) -> StudyTables:
    tables = StudyTables(store)
    with replacing(store.folder / "summary.csv") as draft:
        for name in ("datasets", "summary", "emissions", "cost", "starts"):
            table = getattr(tables, name)
            if len(table):
                write_csv(table, draft.folder / f"{name}.csv")
            draft.delete(store.folder / f"{name}.csv")  # it may be from when the study had fewer data sets
        drawn = figures.study_figures(tables)
        for name in ("estimates.png", "lambda.png", "p_values.png"):
            if name in drawn:
                figures.save(drawn[name], draft.folder / name)
            draft.delete(store.folder / name)
    board.log_hyperparameters(store, tables.metrics, sweeps.read_swept(store.folder))
    return tables


def describe(summary: pd.DataFrame, folder: Path, naming: Sequence[str] = ()) -> str:
    shown = summary[[name for name in (*naming, *_SHOWN, *_SHOWN_ESTIMATES) if name in summary]]
    return f"{shown.to_string(index=False, na_rep='', float_format='{:.4g}'.format)}\n\nSaved in {folder}."


def _write_sweep(studies: dict[str, StudyTables], folder: Path) -> str:
    merged = {}
    with replacing(folder / "sweep_summary.csv") as draft:
        for name in ("datasets", "summary", "emissions", "cost"):
            parts = {label: getattr(tables, name) for label, tables in studies.items()}
            parts = {label: table for label, table in parts.items() if len(table)}
            if parts:
                merged[name] = sweeps.merged(parts, folder, "study")
                write_csv(merged[name], draft.folder / f"sweep_{name}.csv")
            draft.delete(folder / f"sweep_{name}.csv")
        naming = sweeps.naming_columns(merged["summary"], "rule", "study")
        figures.save(figures.sweep_figure(merged["summary"], naming), draft.folder / "sweep.png")
    return describe(merged["summary"], folder, naming)


def _gather_fits(fits: list[Path], folder: Path, name: str) -> tuple[str, list[str]]:
    """Write the table of a sweep's fits. Returns text to show, and a sentence on each that is unfinished."""
    finished = [fit for fit in fits if (fit / storage.RESULT).is_file()]
    missing = [f"{fit} holds an unfinished fit." for fit in fits if fit not in finished]
    if not finished:
        return "", missing
    summary = sweeps.merged({fit.relative_to(folder).as_posix(): _fit_summary(fit) for fit in finished}, folder, "fit")
    written = write_table(summary, folder / name)
    shown = summary if "fit" in sweeps.naming_columns(summary, "log_likelihood", "fit") else summary.drop(columns="fit")
    shown = shown.round({"log_likelihood": 2, "aic": 2, "bic": 2, "estimate": 4, "lower": 4, "upper": 4, "p_value": 4})
    return f"{shown.to_string(index=False, na_rep='')}\n\nSaved as {written}.", missing


def _fit_folders(sweep: Path) -> list[Path]:
    """Find the fits that sweeps have begun under a folder, finished or not."""
    begun = {path.parent for path in sweep.rglob(storage.RESULT)}
    begun |= {path.parents[1] for path in sweep.rglob("checkpoints/search.ckpt")}
    folders = [
        path for path in begun - {sweep} if (path / sweeps.SWEPT).exists() or (path.parent / _HYDRAS_RECORD).exists()
    ]
    return sorted(folders, key=lambda path: natural_order(str(path)))


def _fit_summary(folder: Path) -> pd.DataFrame:
    """Summarise a saved fit in a row for each group, or in one row if it is a plain HMM."""
    fit = storage.load(folder, Compute("cpu"))
    whole = {"log_likelihood": fit.findings.final.log_likelihood, "aic": fit.aic, "bic": fit.bic}
    whole["warnings"] = len(fit.findings.warnings)
    groups = fit.thresholds[_OF_A_GROUP].to_dict("records") or [{}]
    return pd.DataFrame([whole | group for group in groups])
