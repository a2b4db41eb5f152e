"""`thmm study`"""

from dataclasses import fields
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, open_dict

from thmm_torch.commands.config import job_folder, plain, swept_overrides, write_config
from thmm_torch.errors import InputError
from thmm_torch.fitting.settings import Compute, SearchSettings
from thmm_torch.inference.detection import DetectionSettings
from thmm_torch.model.scenario import Scenario
from thmm_torch.options import build, check_integer
from thmm_torch.studies import collecting, populations
from thmm_torch.studies.rules import choose_rules
from thmm_torch.studies.shards import Shard, Store
from thmm_torch.studies.study import Study


def run(config: DictConfig) -> None:
    options = plain(config)
    shard = Shard(options["shard"], options["shards"])
    for name in ("search", "limits"):
        if not isinstance(options[name], bool):
            raise InputError(f"{name} is {options[name]!r}; give true or false.")
    if options["batch"] is not None:
        check_integer("batch", options["batch"], 1)
    rules = choose_rules(options["rules"], options["method"], options["test"])
    if not options["search"] and options["rules"] is None and len(rules) > 1:
        rules = [rule for rule in rules if rule.test != "none"]
    search = SearchSettings(**{f.name: options[f.name] for f in fields(SearchSettings) if f.name != "method"})
    detection = DetectionSettings(alpha=options["alpha"], replicates=options["replicates"])
    study = Study(
        _population(options, shard),
        rules,
        options["datasets"],
        options["seed"],
        search,
        detection,
        estimates=options["search"],
        limits=options["limits"],
    )
    store = study.claim(job_folder(options["out"], ignoring=("shard",)), shard)
    with open_dict(config):
        for key in ("shard", *(["scenario"] if options["run"] is not None else [])):
            del config[key]
    write_config(config, store.folder)
    study.run(store, shard, options["batch"], shows_progress(options))
    if is_finished(store, shard):
        print(collecting.describe(collecting.write_study(store).summary, store.folder))


def device_of(device: Any, shard: Shard) -> str:
    """Unless a GPU is named, shards take those that they can see in turn."""
    count = torch.cuda.device_count() if device in ("auto", "cuda") else 0
    return f"cuda:{shard.index % count}" if count > 1 else str(device)


def shows_progress(options: dict[str, Any]) -> bool:
    """Of the shards that share a terminal, only the first draws a bar."""
    is_one_of_several = any(override.startswith("shard=") for override in swept_overrides())
    return bool(options["progress"]) and not (is_one_of_several and options["shard"])


def is_finished(store: Store, shard: Shard) -> bool:
    """Whether this shard was the last. If not, it says what remains."""
    if missing := store.missing():
        print(f"Shard {shard.index} is done. {missing} The last to finish writes the tables, as does `thmm collect`.")
    return not missing


def _population(options: dict[str, Any], shard: Shard) -> populations.Population:
    compute = Compute(
        device_of(options["device"], shard), options["kernel"], options["precision"], options["memory_gb"]
    )
    changes = {name: options[name] for name in ("tags", "threshold")}
    if options["run"] is None:
        if options["unit"] is not None:
            raise InputError("unit names a column of a saved fit. Add run=its_folder, or leave unit out.")
        scenario = build(Scenario, "scenario", options["scenario"])
        return populations.of_scenario(scenario, compute, options["rows"], **changes)
    if options["rows"] is not None:
        raise InputError("rows is for scenarios. A saved fit's tracks keep their lengths: set tags instead.")
    return populations.of_saved_fit(Path(options["run"]).expanduser(), compute, unit=options["unit"], **changes)
