"""`thmm decode`"""

import warnings

import pandas as pd
from omegaconf import DictConfig

from thmm_torch import api
from thmm_torch.commands.config import check_new_file, job_file, plain, refuse_unused, write_rows
from thmm_torch.options import check_path
from thmm_torch.reading.table import read_table


def run(config: DictConfig) -> None:
    options = plain(config)
    source = options["data"]["path"]
    out = job_file(options["out"])
    if source is None:
        refuse_unused(("data.read",), "without data.path, the fitted data are decoded")
    check_new_file(out, options["overwrite"], [source])
    result = api.load(check_path("run", options["run"]))
    table = None if source is None else read_table(source, options["data"]["read"] or result.settings.read)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        frame = result.data if table is None else table.frame
        added = result.decode(table)
        if options["residuals"]:
            added = added.join(result.residuals(table).add_suffix("_residual"))
    for note in dict.fromkeys(str(note.message) for note in notes):
        print(note)
    while clashes := [name for name in added.columns if name in frame.columns]:
        print(f"The input already has {', '.join(clashes)}; the new columns of those names start with decoded_.")
        added = added.rename(columns={name: f"decoded_{name}" for name in clashes})
    write_rows(pd.concat([frame, added], axis=1), out)
