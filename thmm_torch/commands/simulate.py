"""`thmm simulate`"""

from omegaconf import DictConfig

from thmm_torch import api
from thmm_torch.commands.config import job_file, plain, write_new_table
from thmm_torch.model.scenario import Scenario
from thmm_torch.options import build


def run(config: DictConfig) -> None:
    options = plain(config)
    if options["run"] is not None:
        frame = api.load(options["run"]).simulate(options["seed"])
    else:
        size = {} if options["rows"] is None else {"rows": options["rows"]}
        frame = build(Scenario, "scenario", options["scenario"] | size).simulate(options["seed"])
    write_new_table(frame, job_file(options["out"]), options["overwrite"])
