"""`thmm simulate`"""

from omegaconf import DictConfig

from thmm_torch import api
from thmm_torch.commands.config import check_new_table, job_file, plain, refuse_unused, saving_table
from thmm_torch.options import check_path
from thmm_torch.scenarios.scenario import read_scenario


def run(config: DictConfig) -> None:
    options = plain(config)
    out = job_file(options["out"])
    check_new_table(out, [], options["overwrite"])
    if options["run"] is not None:
        refuse_unused(("scenario", "rows"), "with run, the data are drawn on the saved fit's own rows")
        frame = api.load(check_path("run", options["run"])).simulate(options["seed"])
    else:
        frame = read_scenario(options["scenario"]).resized(options["rows"]).simulate(options["seed"])
    with saving_table(frame, out):
        pass  # nothing else goes beside it
