"""`thmm prepare`"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from thmm_torch.commands.config import check_new_table, job_file, plain, saving_table
from thmm_torch.drawing.inputs import inputs as draw_inputs
from thmm_torch.errors import InputError
from thmm_torch.preparation import prepare
from thmm_torch.preparation.settings import as_list
from thmm_torch.preparation.source import is_described


def run(config: DictConfig) -> None:
    settings = plain(config)
    options = dict(settings)
    data = dict(options.pop("data"))
    out = job_file(options.pop("out"))
    overwrite = options.pop("overwrite")
    source = data.pop("path")
    inputs = [
        *as_list(source),
        options["land"],
        options["deployments"],
        *_source_files(options["sources"]),
        *as_list(options["source_static"]),
        *as_list(options["sensor"]),
    ]
    check_new_table(out, [_account_file(out), _picture_file(out)], overwrite, inputs)

    table = prepare(source, **data, **options)
    with saving_table(table, out) as draft:
        account = json.dumps({"settings": settings, **table.attrs}, indent=2)
        _account_file(draft.folder / out.name).write_text(account + "\n", encoding="utf-8")
        draft.delete(_picture_file(out))
        try:
            draw_inputs(table).savefig(_picture_file(draft.folder / out.name), dpi=120)
        except InputError as error:  # the table is still worth having
            print(f"No picture was drawn. {error}")
    if _picture_file(draft.main).exists():
        print(f"See what was read in {_picture_file(draft.main)}.")


def _source_files(sources: Any) -> Iterator[Any]:
    for item in as_list(sources):
        yield from [*as_list(item["path"]), *as_list(item.get("static"))] if is_described(item) else [item]


def _account_file(table_path: Path) -> Path:
    return table_path.with_name(f"{table_path.name}.json")


def _picture_file(table_path: Path) -> Path:
    return table_path.with_name(f"{table_path.name}.png")
