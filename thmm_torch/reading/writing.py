"""Writing files so that a failure leaves no half of one, and a spreadsheet runs nothing in them."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.reading.cells import FORMULA_START, NUMBER


@contextmanager
def atomic_write(path: str | os.PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, with the same ending, and rename it to `path` on success."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Name a file to write.")
    temporary = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{target} cannot be written ({error.strerror or error}). Choose another place.") from error


def write_table(frame: pd.DataFrame, path: str | os.PathLike) -> None:
    """Write a UTF-8 CSV file, compressed if its name ends in .gz, with every float at full precision."""
    safe = frame.set_axis([_as_text(str(header)) for header in frame.columns], axis=1)
    for index, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OSU":
            safe.isetitem(index, frame.iloc[:, index].astype(object).map(_as_text))
    with atomic_write(path) as temporary:
        compression = "gzip" if temporary.suffix.lower() == ".gz" else None
        safe.to_csv(temporary, index=False, lineterminator="\n", compression=compression)


def _as_text(cell: Any) -> Any:
    """A leading apostrophe makes a spreadsheet show a cell as text. `read_table` takes it off again."""
    if isinstance(cell, str) and FORMULA_START.match(cell) and not NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell
