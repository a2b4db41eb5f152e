"""`thmm prepare`"""

import json
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from thmm_torch.commands.config import job_file, plain, write_new_table
from thmm_torch.data.preparation import prepare
from thmm_torch.data.preparation.settings import as_list
from thmm_torch.data.writing import atomic_write
from thmm_torch.errors import InputError


def run(config: DictConfig) -> None:
    settings = plain(config)
    options = dict(settings)
    data, out, overwrite = dict(options.pop("data")), job_file(options.pop("out")), options.pop("overwrite")
    source, account = data.pop("path"), out.with_name(f"{out.name}.json")
    if not out.name.lower().endswith((".csv", ".csv.gz")):
        raise InputError(f"out must name a CSV file, such as out=table.csv, not {out}.")
    inputs = [source, options["land"], *as_list(options["sources"]), *as_list(options["sensor"])]
    for path in (out, account):
        _check_free(path, inputs, overwrite)

    table = prepare(source, **data, **options)
    write_new_table(table, out, overwrite)
    with atomic_write(account) as temporary:
        temporary.write_text(json.dumps({"settings": settings, **table.attrs}, indent=2) + "\n", encoding="utf-8")


def _check_free(path: Path, inputs: list[Any], overwrite: bool) -> None:
    """Before the work, which may take minutes."""
    if not path.exists():
        return
    files = [Path(name).expanduser() for name in inputs if isinstance(name, str)]
    if any(file.exists() and file.samefile(path) for file in files):
        raise InputError(f"{path} is an input, which is never overwritten. Choose another out.")
    if not overwrite:
        raise InputError(f"{path} exists already. Choose another out, or add overwrite=true.")
