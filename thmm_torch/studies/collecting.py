"""From finished pieces to the files that people read: of one study, of a sweep, or of a bootstrap."""

from pathlib import Path
from typing import Any

import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.reading.ordering import natural_order
from thmm_torch.reading.replacing import replacing
from thmm_torch.reading.writing import remove_stale, write_csv
from thmm_torch.studies import figures
from thmm_torch.studies.bootstraps import collect_bootstrap
from thmm_torch.studies.shards import MANIFEST, Store
from thmm_torch.studies.tables import StudyTables

_SHOWN = ("study", "rule", "null", "group", "truth", "datasets", "detection_rate", "detection_rate_se", "place_rate")
_SHOWN_ESTIMATES = ("median", "bias", "spread", "coverage")
_LOGGED = ("detection_rate", "place_rate", "beta0_bias", "beta0_spread", "coverage")


def collect(folder: Path) -> tuple[str, list[str]]:
    """Merge all that is finished in or under a folder. Returns text to show, and a sentence on each that is not."""
    found = sorted((path.parent for path in folder.rglob(MANIFEST)), key=lambda path: natural_order(str(path)))
    if not found:
        raise InputError(f"{folder} holds no study or bootstrap. Name the folder that one was given as its out.")
    shown, missing, studies = [], [], {}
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
        shown.append(describe(_write_sweep(studies, folder), folder))
    return "\n\n".join(shown), missing


def write_study(store: Store) -> StudyTables:
    tables = StudyTables(store)
    with replacing(store.folder / "summary.csv") as draft:
        for name in ("datasets", "summary", "emissions", "cost", "starts"):
            if len(table := getattr(tables, name)):
                write_csv(table, draft.folder / f"{name}.csv")
            draft.delete(store.folder / f"{name}.csv")  # it may be from when the study had fewer data sets
        drawn = figures.study_figures(tables)
        for name in ("estimates.png", "lambda.png", "p_values.png"):
            if name in drawn:
                figures.save(drawn[name], draft.folder / name)
            draft.delete(store.folder / name)
    _log_hyperparameters(tables)
    return tables


def describe(summary: pd.DataFrame, folder: Path) -> str:
    shown = summary[[name for name in (*_SHOWN, *_SHOWN_ESTIMATES) if name in summary]]
    return f"{shown.to_string(index=False, na_rep='', float_format='{:.4g}'.format)}\n\nSaved in {folder}."


def _write_sweep(studies: dict[str, StudyTables], folder: Path) -> pd.DataFrame:
    merged = {}
    with replacing(folder / "sweep_summary.csv") as draft:
        for name in ("datasets", "summary", "emissions", "cost"):
            parts = {label: table for label, tables in studies.items() if len(table := getattr(tables, name))}
            if parts:
                merged[name] = pd.concat(parts, names=["study"]).reset_index("study").reset_index(drop=True)
                write_csv(merged[name], draft.folder / f"sweep_{name}.csv")
            draft.delete(folder / f"sweep_{name}.csv")
        figures.save(figures.sweep_figure(merged["summary"]), draft.folder / "sweep.png")
    return merged["summary"]


def _log_hyperparameters(tables: StudyTables) -> None:
    """Write to TensorBoard's hparams view, in place of any earlier entry of this study."""
    from torch.utils.tensorboard import SummaryWriter

    store, truth = tables.store, tables.truth
    chosen: dict[str, Any] = {"datasets": len(store.items), "rows": truth["rows"], "tracks": truth["tracks"]}
    chosen |= {name: store.settings[name] for name in ("starts", "prior_precision", "alpha", "replicates", "seed")}
    # As text, since a column of that view has one type and these may be a number or the method's own.
    optional = {name: store.settings[name] for name in ("ladder", "separation")}
    optional["baseline_quantile"] = store.settings.get("scenario", {}).get("baseline_quantile")
    chosen |= {name: "default" if value is None else str(value) for name, value in optional.items()}
    chosen["truth"] = ", ".join("none" if g["truth"] is None else f"{g['truth']:g}" for g in truth["groups"])
    results = {
        f"{row['rule']}/{name}/{row['group']}": row[name]
        for row in tables.summary.to_dict("records")
        for name in _LOGGED
        if not pd.isna(row.get(name))
    }
    results |= {f"{row.name}/seconds": row.seconds for row in tables.cost.itertuples() if row.kind == "rule"}
    folder = store.folder / "tensorboard"
    for earlier in folder.glob("events.out.tfevents.*"):
        remove_stale(earlier)
    with SummaryWriter(str(folder)) as writer:
        writer.add_hparams(chosen, results, run_name=".")
