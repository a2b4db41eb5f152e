"""`thmm simulate`"""

from omegaconf import DictConfig

from thmm_torch import api
from thmm_torch.commands.config import check_new_file, job_file, plain, refuse_unused, write_rows
from thmm_torch.options import build, check_path
from thmm_torch.scenarios.scenario import Scenario


def run(config: DictConfig) -> None:
    options = plain(config)
    check_new_file(out := job_file(options["out"]), options["overwrite"])
    if options["run"] is not None:
        refuse_unused(("scenario", "rows"), "with run, the data are drawn on the saved fit's own rows")
        frame = api.load(check_path("run", options["run"])).simulate(options["seed"])
    else:
        size = {} if options["rows"] is None else {"rows": options["rows"]}
        frame = build(Scenario, "scenario", options["scenario"] | size).simulate(options["seed"])
    write_rows(frame, out)
