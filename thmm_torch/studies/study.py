"""Fitting a shard of a study's data sets, a batch and a step at a time."""

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path

import torch

from thmm_torch.analysis.migrations.work import null_to_go_on_with
from thmm_torch.errors import InputError
from thmm_torch.fitting.compute import Compute
from thmm_torch.fitting.job import progress_bar
from thmm_torch.fitting.protocols import PROTOCOLS, SearchSettings
from thmm_torch.inference.detection import DetectionSettings
from thmm_torch.model.simulation import child_seed
from thmm_torch.options import check_integer
from thmm_torch.studies.board import RunningLog
from thmm_torch.studies.populations import Population
from thmm_torch.studies.rules import PLAIN, Rule
from thmm_torch.studies.shards import MANIFEST, Record, Shard, Store
from thmm_torch.studies.steps import Batch

OUTPUTS = ("config.yaml", "datasets.csv", "summary.csv", "emissions.csv", "cost.csv", "starts.csv", "tensorboard")
# Enough for the optimiser's own overhead not to count, and few enough that a kill loses a minute or so.
_ROWS_A_BATCH = 100_000
_MOST_IN_A_BATCH = 50


def dataset_seed(seed: int, dataset: int) -> int:
    """The seed of both a data set and its fit, as `thmm fit scenario=... seed=...` takes it."""
    return child_seed(seed, "dataset", dataset)


def arithmetic(compute: Compute) -> Record:
    """The choices of hardware that change numbers: a GPU has its own random draws, and each kernel its rounding."""
    return {"device": compute.search_device.type, "kernel": compute.kernel, "precision": compute.precision}


@dataclass(frozen=True, eq=False)
class Study:
    """Data sets drawn from one population, each judged by every rule.

    Args:
        rules: With the primary rule last.
        search: Its method is ignored, and so is the test of `detection`: each rule has its own.
        estimates: False runs the tests alone, without the search.
        limits: Also find the profile limits of the primary rule.
    """

    population: Population
    rules: Sequence[Rule]
    datasets: int = 50
    seed: int = 1
    search: SearchSettings = field(default_factory=lambda: SearchSettings(starts=50))
    detection: DetectionSettings = field(default_factory=DetectionSettings)
    estimates: bool = True
    limits: bool = False

    def __post_init__(self) -> None:
        check_integer("datasets", self.datasets, 1, 999_999)
        check_integer("seed", self.seed, 0)
        if not self.estimates and any(rule.test == "none" for rule in self.rules):
            raise InputError("search=false runs tests alone, so it needs rules that have one, such as [score,lr].")
        if self.limits and (not self.estimates or not PROTOCOLS[self.rules[-1].method].scans):
            raise InputError("limits=true needs the global search: keep search=true, and add the rule score or lr.")
        setup = self.population.setup
        for rule in self.rules:
            search = replace(self.search, method=rule.method)
            detection = replace(self.detection, test=rule.test)
            replace(setup, settings=replace(setup.settings, search=search, detection=detection)).check_can_fit()

    def continuing(self, folder: Path) -> "Study":
        """Return the study with the null distribution that any work in the folder calls for."""
        if not (folder / MANIFEST).exists():
            return self
        null = null_to_go_on_with(Store.open(folder).settings, self.detection.null)
        return replace(self, detection=replace(self.detection, null=null))

    def claim(self, folder: Path, shard: Shard) -> Store:
        """Begin this study in a folder, or go on with it there."""
        settings = asdict(self.search) | asdict(self.detection) | {"seed": self.seed}
        del settings["method"], settings["test"]
        settings |= self.population.settings | arithmetic(self.population.setup.problem.compute)
        steps = [step for rule in self.rules for step in rule.steps(self.estimates)]
        steps += [self.rules[-1].limits_step] if self.limits else []
        request = {"items": self.datasets, "shards": shard.count, "steps": list(dict.fromkeys(steps))}
        return Store.claim(folder, "study", settings, request | {"truth": self.population.truth()}, OUTPUTS)

    def run(self, store: Store, shard: Shard, batch: int | None = None, progress: bool = False) -> None:
        """Take whatever steps the shard's data sets still lack. `batch` is how many are fitted at once."""
        size = (batch or self._batch_size()) if self.population.shares_exposure else 1
        work = [
            (run[first : first + size], steps)
            for run, steps in store.to_do(shard)
            for first in range(0, len(run), size)
        ]
        total = sum(len(items) * len(steps) for items, steps in work)
        with progress_bar(progress and bool(work), total=total) as bar, closing(RunningLog(store, shard)) as log:
            for items, steps in work:
                seeds = [dataset_seed(self.seed, dataset) for dataset in items]
                saved = partial(store.read, items=items)
                datasets = Batch(self.population.draw(seeds), seeds, self.search, self.detection, saved)
                for step in steps:
                    bar.set_description_str(step.replace("_", ": ", 1))
                    records = _timed(datasets, step)
                    if step == PLAIN and not self.population.shares_exposure:
                        records[0] |= self.population.exposure_truth(datasets.problem)
                    store.write(step, items, records)
                    log.add(step, items, records)
                    bar.update(len(items))

    def _batch_size(self) -> int:
        problem = self.population.setup.problem
        enough = min(max(1, _ROWS_A_BATCH // problem.data.tracks.rows), _MOST_IN_A_BATCH)
        return min(problem.samples_at_once(self.search.starts), enough * (16 if problem.data.floor.is_cuda else 1))


def _timed(batch: Batch, step: str) -> list[Record]:
    """The step's records, each with an equal share of its cost."""
    clock = time.perf_counter()
    processor = time.process_time()
    records = batch.take(step)
    cost = {
        "seconds": (time.perf_counter() - clock) / len(records),
        "cpu_seconds": (time.process_time() - processor) / len(records),
        "threads": torch.get_num_threads(),
    }
    return [record | {"cost": cost} for record in records]
