"""`thmm report`"""

from omegaconf import DictConfig

from thmm_torch import api
from thmm_torch.commands.config import job_file, plain
from thmm_torch.options import check_path


def run(config: DictConfig) -> None:
    options = plain(config)
    folder = check_path("run", options["run"])
    path = folder / "report.html" if options["out"] is None else job_file(options["out"], (".html", ".htm"))
    result = api.load(folder)
    if options["state_names"] is not None:
        result.name_states(options["state_names"])
    print(f"Wrote {result.report(path)}.")
