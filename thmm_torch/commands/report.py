"""`thmm report`"""

from pathlib import Path

from omegaconf import DictConfig

from thmm_torch import api
from thmm_torch.commands.config import job_file, plain
from thmm_torch.errors import InputError


def run(config: DictConfig) -> None:
    options = plain(config)
    path = Path(options["run"]) / "report.html" if options["out"] is None else job_file(options["out"])
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"out is {path}; a report's name ends in .html.")
    print(f"Wrote {api.load(options['run']).report(path)}.")
