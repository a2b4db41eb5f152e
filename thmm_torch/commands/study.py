"""`thmm study`"""

import sys
from dataclasses import fields
from typing import Any

from omegaconf import DictConfig, open_dict

from thmm_torch.combinations import conflicts
from thmm_torch.commands.config import job_folder, plain, refuse_unused, write_config
from thmm_torch.commands.objective import check_objective, objective_value
from thmm_torch.commands.sharding import device_of, is_finished, shows_progress
from thmm_torch.errors import InputError
from thmm_torch.fitting.compute import Compute
from thmm_torch.fitting.protocols import PROTOCOLS, SearchSettings
from thmm_torch.inference.detection import DetectionSettings
from thmm_torch.options import check_integer, check_path
from thmm_torch.scenarios.port import Port
from thmm_torch.scenarios.scenario import read_scenario
from thmm_torch.studies import collecting, populations
from thmm_torch.studies.rules import choose_rules
from thmm_torch.studies.shards import Shard
from thmm_torch.studies.study import Study
from thmm_torch.studies.tables import METRICS


def run(config: DictConfig) -> float | None:
    """Run a shard of the study, and return the figure that `objective` names."""
    options = plain(config)
    shard = Shard(options["shard"], options["shards"])
    objective = options["objective"]
    check_objective(objective, METRICS)
    if objective is not None and shard.count > 1:
        raise InputError("objective needs the whole study in one job, so it cannot be used with shards. Drop one.")
    if options["batch"] is not None:
        check_integer("batch", options["batch"], 1)
    rules = choose_rules(options["rules"], options["method"], options["test"])
    if not options["search"] and options["rules"] is None and len(rules) > 1:
        rules = [rule for rule in rules if rule.test != "none"]
    population = _population(options, shard)
    if options["rules"] is None and len(rules) > 1:  # of the default rules, those that fit this kind of response
        rules = [rule for rule in rules if not conflicts(population.setup.settings.model.chosen | rule.chosen)]
    search = SearchSettings(**{f.name: options[f.name] for f in fields(SearchSettings) if f.name != "method"})
    if all(PROTOCOLS[rule.method].ignored(search) for rule in rules):
        print(*PROTOCOLS[rules[0].method].ignored(search), file=sys.stderr)
    detection = DetectionSettings(alpha=options["alpha"], replicates=options["replicates"], null=options["null"])
    study = Study(
        population,
        rules,
        datasets=options["datasets"],
        seed=options["seed"],
        search=search,
        detection=detection,
        estimates=options["search"],
        limits=options["limits"],
    )
    folder = job_folder(options["out"], ignoring=("shard",))
    study = study.continuing(folder)
    store = study.claim(folder, shard)
    if study.detection != detection:
        print(f"{folder} holds a study that drew its null distributions from the model, and goes on with null=model.")
    with open_dict(config):
        config["null"] = study.detection.null
        for key in ("shard", *(["scenario"] if options["run"] is not None else [])):
            del config[key]
    write_config(config, store.folder)
    study.run(store, shard, options["batch"], shows_progress(options))
    if not is_finished(store, shard):
        return None
    tables = collecting.write_study(store)
    print(collecting.describe(tables.summary, store.folder))
    return None if objective is None else objective_value(objective, tables.metrics)


def _population(options: dict[str, Any], shard: Shard) -> populations.Population:
    compute = Compute(
        device_of(options["device"], shard), options["kernel"], options["precision"], options["memory_gb"]
    )
    changes = {name: options[name] for name in ("tags", "threshold")}
    if options["run"] is None:
        if options["unit"] is not None:
            raise InputError("unit names a column of a saved fit. Add run=its_folder, or leave unit out.")
        scenario = read_scenario(options["scenario"])
        if isinstance(scenario, Port):
            refuse_unused(("threshold", "response"), "a port's truth is set by scenario.radius_km and the like")
            return populations.of_port(scenario, compute, options["rows"], options["tags"])
        return populations.of_scenario(scenario, compute, options["rows"], **changes, response=options["response"])
    refuse_unused(("scenario", "response"), "with run, the data sets are drawn from the saved fit")
    if options["rows"] is not None:
        raise InputError("rows is for scenarios. A saved fit's tracks keep their lengths: set tags instead.")
    return populations.of_saved_fit(check_path("run", options["run"]), compute, unit=options["unit"], **changes)
