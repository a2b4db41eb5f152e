"""`thmm collect`"""

from omegaconf import DictConfig

from thmm_torch.commands.config import plain
from thmm_torch.errors import InputError
from thmm_torch.options import check_path
from thmm_torch.studies.collecting import collect


def run(config: DictConfig) -> None:
    options = plain(config)
    folders = {check_path(key, options[key]) for key in ("run", "out") if options[key] is not None}
    if len(folders) != 1:
        raise InputError("Name one folder, which a study, a sweep or a bootstrap had as its out: add out=that_folder.")
    shown, missing = collect(folders.pop())
    if shown:
        print(shown)
    if missing:
        remedy = "Run those shards or jobs, or the whole command again, which redoes nothing that is finished."
        raise InputError("\n".join([*missing, remedy]))
