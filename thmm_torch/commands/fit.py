"""`thmm fit`"""

from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, open_dict

from thmm_torch import api
from thmm_torch.analysis.leftovers import working_in
from thmm_torch.commands.config import holds_config, job_folder, plain, refuse_unused, write_config
from thmm_torch.commands.objective import check_objective, objective_value
from thmm_torch.commands.overrides import known_keys
from thmm_torch.commands.shells import quoted_for_shell
from thmm_torch.commands.sweeps import swept_overrides
from thmm_torch.commands.targets import build_all, with_own_families
from thmm_torch.data.threshold import RESPONSE_OPTIONS
from thmm_torch.errors import InputError
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.model.spec import MOST_STATES
from thmm_torch.options import check_integer, check_number
from thmm_torch.preparation.scenes import sources_file
from thmm_torch.reading.files import existing_file, file_digest
from thmm_torch.reading.table import Table, read_table
from thmm_torch.reading.writing import write_table
from thmm_torch.report.metrics import OF_A_GROUP, OF_THE_FIT, result_metrics
from thmm_torch.result import Result
from thmm_torch.scenarios.port import Port
from thmm_torch.scenarios.scenario import TRACK, Scenario, read_scenario
from thmm_torch.wording import number

# Overrides that a zone cannot serve.
_OF_THRESHOLD_ALONE = ("model.threshold", "method=paper", "ladder=", "separation=", "cutoffs=")


def run(config: DictConfig) -> float | None:
    """Fit and save, and return the figure that `objective` names."""
    options = plain(config)
    objective = options.pop("objective")
    check_objective(objective, [*OF_THE_FIT, *OF_A_GROUP])
    folder = job_folder(options.pop("out"))
    result = _fit(config, options, folder)
    if objective is None:
        return None
    return objective_value(objective, result_metrics((result or api.load(folder, device="cpu")).view))


def _fit(config: DictConfig, options: dict[str, Any], folder: Path) -> Result | None:
    """Do the work, unless this is a sweep's job that is finished already."""
    del options["imports"]
    observers: dict[str, Any] = {key: build_all(key, options.pop(key)) for key in ("callbacks", "logger")}
    data = options.pop("data")
    model = options.pop("model")
    bootstrap = options.pop("bootstrap")
    cutoffs = options.pop("cutoffs")
    compared = options.pop("compare_states")
    scenario = options.pop("scenario")
    model["streams"] = with_own_families(model["streams"])
    source = data.pop("path")
    response = _response(model["threshold"]) if source is None else {}
    model["threshold"] = _threshold(model["threshold"], response)
    zones = model.pop("zones")
    made_up = read_scenario(scenario) if source is None else None
    if zones is not None:
        model["threshold"] = _zones_or_threshold(zones, model["threshold"], source, options["sources"])
    if made_up:
        source = _simulated(made_up, options["seed"], data, model, response)
    else:
        refuse_unused(("scenario",), "with data.path, nothing is simulated")
        with open_dict(config):
            del config["scenario"]
    if not model["streams"]:
        raise InputError("Name the observed columns and their families: model.streams='{step:gamma,angle:vonmises}'.")
    table = read_table(source, data["read"])
    model["states"] = 3 if model["states"] is None else model["states"]
    _check_later_work(table, model["threshold"], options["method"], bootstrap, cutoffs, compared)

    digest = None if config.data.path is None else file_digest(existing_file(source))
    if swept_overrides() and not options["overwrite"] and holds_config(config, folder, digest):
        print(f"{folder} already holds a fit with these data and options. Add overwrite=true to fit it again.")
        return None
    with working_in(folder):
        result = api.fit(source, **data, **model, **options, **observers, out=folder)
        try:
            if bootstrap["replicates"]:
                result.bootstrap(**bootstrap, progress=options["progress"])
                result.save(folder, overwrite=True)
                result.report(folder / "report.html")
            print(result.summary())
            if cutoffs is not None:
                _show(result.profile(cutoffs=cutoffs), folder / "cutoffs.csv")
            if compared is not None:
                plain_model = model | {"states": compared, "threshold": None, "sources": None}
                _show(api.compare_states(table, **data, **options | plain_model), folder / "states.csv")
        except KeyboardInterrupt:
            out = quoted_for_shell(f"out={config.out}")
            advice = f"The fit is saved in {folder}. For the rest, repeat the command with {out}"
            raise KeyboardInterrupt(advice) from None
        write_config(config, folder, digest)  # last, as it tells a repeated sweep that this job is done
    if made_up:
        _show_truth(result, made_up)
    print(f"\nSaved in {folder}. Open {folder / 'report.html'}.")
    return result


def _response(given: Any) -> dict[str, Any]:
    """The kind of response that the user has set, to fit to a scenario."""
    defaults = known_keys("fit")["model.threshold"]
    return {key: given[key] for key in RESPONSE_OPTIONS if given and given.get(key, defaults[key]) != defaults[key]}


def _threshold(given: Any, used_elsewhere: dict[str, Any]) -> Any:
    """The threshold's options, or None if they name no column."""
    if given is None or given.get("column") is None:
        defaults = known_keys("fit")["model.threshold"]
        changed = [key for key, value in (given or {}).items() if value != defaults[key] and key not in used_elsewhere]
        if changed:
            raise InputError(
                f"model.threshold.{changed[0]} is set, but no column. Set model.threshold.column, or "
                "model.threshold=null."
            )
        return None
    return given


def _zones_or_threshold(zones: Any, threshold: Any, path: str | None, sources: Any) -> Any:
    """Choose between a config's zones and its threshold.

    A config may hold both, as the ships preset does. Its threshold then serves wherever the zones cannot.
    """
    if threshold is None:
        return zones
    given = [override.lstrip("+~") for override in HydraConfig.get().overrides.task]
    changed = [key for key in given if key.startswith(_OF_THRESHOLD_ALONE)]
    if changed and any(key.startswith("model.zones") for key in given):
        raise InputError(f"model.zones and {changed[0].split('=')[0]} cannot be used together. Drop one.")
    if changed:
        reason = f"{changed[0]} was given"
    elif path is not None and sources is None and not sources_file(path).is_file():
        reason = "the table brings no sources"
    else:
        return zones
    print(f"Fitting a threshold in {threshold['column']}, and no zone, since {reason}.\n")
    return threshold


def _check_later_work(
    table: Table, threshold: Any, method: str, bootstrap: dict[str, Any], cutoffs: Any, compared: Any
) -> None:
    """Check the options of what follows the fit, so that a mistake in them does not cost a whole fit."""
    if not check_integer("bootstrap.replicates", bootstrap["replicates"], 0):
        refuse_unused(("bootstrap.unit", "bootstrap.starts"), "set bootstrap.replicates too, such as to 200")
    if SearchSettings(method).protocol.replicate_starts is None:
        refuse_unused(("bootstrap.starts",), "it is for method=paper")
    if bootstrap["unit"] is not None:
        table.column(bootstrap["unit"])
    if threshold is None and (bootstrap["replicates"] or cutoffs is not None):
        raise InputError("bootstrap and cutoffs study a threshold. Set model.threshold.column, or leave them out.")
    for name, values, example in (("cutoffs", cutoffs, "[50,60,70]"), ("compare_states", compared, "[2,3,4]")):
        if values is not None and not (isinstance(values, list) and values):
            raise InputError(f"{name} is {values!r}; give a list such as {example}.")
    for value in cutoffs or ():
        check_number("A cutoff", value)
    for count in compared or ():
        check_integer("A number in compare_states", count, 1, MOST_STATES)


def _simulated(
    scenario: Scenario | Port, seed: int, data: dict[str, Any], model: dict[str, Any], response: dict[str, Any]
) -> Any:
    """Simulate the scenario's data, and fill in from its own model whatever the user has not set."""
    if model["streams"] or data["track"]:
        raise InputError("data.path needs a value: add data.path=your_file.csv to the command.")
    print(f"No data.path was given: fitting {scenario.rows:,} rows simulated with a known threshold.\n")
    data["track"] = TRACK
    assert scenario.spec.threshold is not None
    if response and scenario.spec.threshold.needs_sources:
        raise InputError(f"This scenario is fitted with zones, which have no {next(iter(response))}. Set model.zones.")
    model["threshold"] = model["threshold"] or replace(scenario.spec.threshold, **response)
    for key in ("streams", "states"):
        model[key] = getattr(scenario.spec, key) if model[key] is None else model[key]
    return scenario.simulate(seed)


def _show(table: Any, path: Path) -> None:
    write_table(table, path)
    print(f"\n{table.to_string(index=False)}")


def _show_truth(result: Result, scenario: Scenario | Port) -> None:
    zones = result.view.zones
    typical = zones[0].formula.typical if zones else {}
    truth = scenario.truth_for(typical) if isinstance(scenario, Port) else scenario.truth
    for row in result.thresholds[result.thresholds["group"].isin(list(truth))].itertuples():
        value = truth[row.group]
        group = f" of group {row.group}" if len(truth) > 1 else ""
        estimate = number(row.estimate) if row.detected else "none"
        print(f"\nTrue threshold{group}: {'none' if value is None else number(value)}. Estimated: {estimate}.")
