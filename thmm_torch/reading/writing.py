"""Writing files so that a failure leaves no half of one, and a spreadsheet runs nothing in them."""

import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from thmm_torch.errors import InputError
from thmm_torch.reading.cells import FORMULA_START, NUMBER

# A spreadsheet or a viewer may hold these open for hours, and no later run reads them.
_FOR_PEOPLE = (".csv", ".html", ".htm", ".png", ".txt")
# On Windows, a virus scanner or a synchronised folder holds any file for a moment.
_PAUSES_S = (0.02, 0.1, 0.3, 0.6)


@contextmanager
def atomic_write(path: str | os.PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, with the same ending, and rename it to `path` on success.

    If a table, page or figure is open in another program, the new one gets another name, and a message says which.
    """
    with _temporary_beside(Path(path)) as temporary:
        yield temporary
        put_in_place(temporary, Path(path))


def write_table(frame: pd.DataFrame, path: str | os.PathLike) -> Path:
    """Replace a CSV file, and return the path that was written, which is another if `path` is open in a spreadsheet."""
    with _temporary_beside(Path(path)) as temporary:
        write_csv(frame, temporary)
        return put_in_place(temporary, Path(path))


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a new UTF-8 CSV file, compressed if its name ends in .gz, with every float at full precision."""
    safe = frame.set_axis([_as_text(str(header)) for header in frame.columns], axis=1)
    for index, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OSU":
            safe.isetitem(index, frame.iloc[:, index].astype(object).map(_as_text))
    compression = "gzip" if path.suffix.lower() == ".gz" else None
    safe.to_csv(path, index=False, lineterminator="\n", compression=compression)


def remove_stale(path: Path) -> None:
    """Delete a file of an earlier run, if there is one. One that is open in another program is only named."""
    try:
        patiently(lambda: path.unlink(missing_ok=True))
    except PermissionError:
        _say(f"{path} is from an earlier run, but is open in another program or protected. Close it and delete it.")


@contextmanager
def _temporary_beside(target: Path) -> Iterator[Path]:
    if target.is_dir():
        raise InputError(f"{target} is a folder. Name a file to write.")
    temporary = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        remedy = "Choose another place."
        if isinstance(error, PermissionError) and os.path.exists(target):  # noqa: PTH110  which never raises
            remedy = "Close any program that has it open, or choose another place."
        raise InputError(f"{target} cannot be written ({error.strerror or error}). {remedy}") from error


def put_in_place(temporary: Path, target: Path) -> Path:
    """Rename a file, and return its new path. That is beside `target` if another program holds this open."""
    try:
        patiently(lambda: temporary.replace(target))
        return target
    except PermissionError:
        if target.suffix.lower() not in _FOR_PEOPLE:
            raise
    candidates = (target.with_stem(f"{target.stem}.new{number if number > 1 else ''}") for number in count(1))
    beside = temporary.replace(next(path for path in candidates if not path.exists()))
    _say(f"{target} is open in another program or protected, so it is out of date. The new one is {beside.name}.")
    return beside


def patiently(action: Callable[[], object]) -> None:
    """Do something to a file, and try again for a second if it is held."""
    for pause in _PAUSES_S:
        try:
            action()
            return
        except PermissionError:
            time.sleep(pause)
    action()


def _say(message: str) -> None:
    """Print a warning. A Python warning that is set to be an error would stop the rest of a fit from being saved."""
    print(f"Warning: {message}", file=sys.stderr)


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before a cell that a spreadsheet would run. `read_table` takes it off again."""
    if isinstance(cell, str) and FORMULA_START.match(cell) and not NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell
