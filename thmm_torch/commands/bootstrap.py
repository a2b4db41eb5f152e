"""`thmm bootstrap`"""

from omegaconf import DictConfig

from thmm_torch import api
from thmm_torch.commands.config import job_folder, plain, write_config
from thmm_torch.commands.sharding import device_of, is_finished, shows_progress
from thmm_torch.options import check_path
from thmm_torch.studies.bootstraps import collect_bootstrap, run_bootstrap
from thmm_torch.studies.shards import Shard


def run(config: DictConfig) -> None:
    options = plain(config)
    shard = Shard(options["shard"], options["shards"])
    result = api.load(check_path("run", options["run"]), device=device_of(options["device"], shard))
    chosen = {name: options[name] for name in ("replicates", "unit", "starts", "seed")}
    folder = job_folder(options["out"], ignoring=("shard",))
    store = run_bootstrap(result.view, folder, shard, **chosen, progress=shows_progress(options))
    write_config(config, folder)
    if is_finished(store, shard):
        print(collect_bootstrap(store))
