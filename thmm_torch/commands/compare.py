"""`thmm compare`"""

import warnings

from omegaconf import DictConfig

from thmm_torch import api
from thmm_torch.commands.config import check_new_file, job_file, plain, refuse_unused, write_rows
from thmm_torch.options import check_path
from thmm_torch.result_forecasts import MAP_ENDINGS


def run(config: DictConfig) -> None:
    options = plain(config)
    out = job_file(options["out"])
    map_path = None if options["map"] is None else job_file(options["map"], MAP_ENDINGS)
    if map_path is None:
        refuse_unused(("cell_km",), "it is the size of the cells of a map, so give map too")
    for path in filter(None, [out, map_path]):
        check_new_file(path, options["overwrite"])
    result = api.load(check_path("run", options["run"]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the table holds them
        table = result.compare(options["plans"], options["animals"])
        if map_path is not None:
            result.map(map_path, options["cell_km"], plans=options["plans"], animals=options["animals"])
    print(table.to_string(index=False, float_format="{:.2f}".format), *table.attrs["notes"], sep="\n")
    for warning in table.attrs["warnings"]:
        print(f"Warning: {warning}")
    write_rows(table, out)
    if map_path is not None:
        print(f"Wrote {map_path}.")
