"""What a study shows in TensorBoard: its figures so far while it runs, and its hparams once it is finished."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from thmm_torch.reading.writing import remove_stale
from thmm_torch.report.metrics import write_hparams
from thmm_torch.studies.rules import RULES
from thmm_torch.studies.shards import Record, Shard, Store

EVENTS = "tensorboard"
_RUNNING = ".running"  # ends the name of each file that a running shard writes


class RunningLog:
    """Logs each rule's figures over the data sets that a shard has finished, against their number."""

    def __init__(self, store: Store, shard: Shard) -> None:
        self.store = store
        self.share = shard.share(len(store.items))
        self.folder = store.folder / EVENTS / (f"shard_{shard.index}" if shard.count > 1 else "")
        self._writer: Any = None
        self._records: dict[str, dict[int, Record]] = defaultdict(dict)  # by step and data set

    def add(self, step: str, items: range, records: list[Record]) -> None:
        """Take the records of a step that has just been saved."""
        if step not in self._records:
            self._take_earlier(step, items)
        self._keep(step, items, records)
        kind, _, name = step.partition("_")
        if kind == "final":
            self._log_rate(name, self._column(step, "detected"))
            self._log_estimates(name, self._column(step, "estimate"))
        elif kind == "test":
            p_values = self._column(step, "p_value")
            self._log_histograms(f"{name}/p_values", p_values)
            if RULES[name].final_step not in self.store.request["steps"]:
                self._log_rate(name, p_values <= self.store.settings["alpha"])
        self.writer.add_scalar(f"so_far/datasets/{step}", len(self._records[step]), len(self._records[step]))
        self.writer.flush()

    def close(self) -> None:
        if self._writer:
            self._writer.close()

    @property
    def writer(self) -> Any:
        """TensorBoard's writer, opened on first use so that a run with nothing to do writes nothing."""
        self._writer = self._writer or _open_writer(self.folder, _RUNNING)
        return self._writer

    def _take_earlier(self, step: str, items: range) -> None:
        """Count in the data sets that a stopped run finished before these."""
        earlier = range(self.share.start, items.start)
        if self.store.finished().get(step, set()).issuperset(earlier):
            self._keep(step, earlier, self.store.read(step, earlier))

    def _keep(self, step: str, items: range, records: list[Record]) -> None:
        for item, record in zip(items, records, strict=True):
            self._records[step][item] = {key: record.get(key) for key in ("detected", "estimate", "p_value")}

    def _column(self, step: str, name: str) -> np.ndarray:
        """One finding of a step for the data sets so far, as [data sets, G]."""
        return np.array([record[name] for record in self._records[step].values()], dtype=float)

    def _by_group(self, values: np.ndarray) -> list[tuple[str, np.ndarray]]:
        groups = [group["group"] for group in self.store.request["truth"]["groups"]]
        return [(group, column[np.isfinite(column)]) for group, column in zip(groups, values.T, strict=True)]

    def _log_rate(self, rule: str, detected: np.ndarray) -> None:
        for group, column in self._by_group(detected):
            self.writer.add_scalar(f"so_far/{rule}/detection_rate/{group}", column.mean(), len(detected))

    def _log_estimates(self, rule: str, estimates: np.ndarray) -> None:
        self._log_histograms(f"{rule}/estimates", estimates)
        for group, column in self._by_group(estimates):
            if len(column):
                self.writer.add_scalar(f"so_far/{rule}/median/{group}", np.median(column), len(estimates))

    def _log_histograms(self, tag: str, values: np.ndarray) -> None:
        for group, column in self._by_group(values):
            if len(column):
                self.writer.add_histogram(f"so_far/{tag}/{group}", column.astype(np.float32), len(values), bins=30)


def log_hyperparameters(store: Store, metrics: dict[str, float], swept: dict[str, Any]) -> None:
    """Write to TensorBoard's hparams view, in place of any earlier entry of this study."""
    truth = store.request["truth"]
    chosen: dict[str, Any] = {"datasets": len(store.items), "rows": truth["rows"], "tracks": truth["tracks"]}
    chosen |= {name: store.settings[name] for name in ("starts", "prior_precision", "alpha", "replicates", "seed")}
    # As text, since a column of that view has one type and these may be a number or the method's own.
    optional = {name: store.settings[name] for name in ("ladder", "separation")}
    optional["baseline_quantile"] = store.settings.get("scenario", {}).get("baseline_quantile")
    chosen |= {name: "default" if value is None else str(value) for name, value in optional.items()}
    chosen["truth"] = ", ".join("none" if g["truth"] is None else f"{g['truth']:g}" for g in truth["groups"])
    chosen = {key: str(value) for key, value in swept.items()} | chosen
    _remove_earlier_entries(store.folder / EVENTS)
    with _open_writer(store.folder / EVENTS) as writer:
        write_hparams(writer, chosen, metrics)


def _remove_earlier_entries(folder: Path) -> None:
    for path in folder.glob("events.out.tfevents.*"):
        if not path.name.endswith(_RUNNING):
            remove_stale(path)


def _open_writer(folder: Path, suffix: str = "") -> Any:
    from torch.utils.tensorboard import SummaryWriter  # slow to import, and a bootstrap has no use for it

    return SummaryWriter(str(folder), filename_suffix=suffix)
