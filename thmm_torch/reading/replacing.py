"""Replacing several files that belong together: all of them or none, even if the process is killed.

The new files are written to a hidden draft folder. One rename then makes that folder the pending one, which decides the
save. Its files are moved into place after that, by the process that saved them or else by the next that needs them.
A set is known by its main file, such as a fit's `result.json`.
"""

import os
import shutil
import socket
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from thmm_torch.errors import InputError
from thmm_torch.reading.writing import patiently, put_in_place, remove_stale

_STALE = ".stale"  # in a draft, this folder holds an empty x.csv.stale for each x.csv that is to be deleted
_ABANDONED_AFTER_S = 86_400  # far longer than any save takes, so a draft so old is deleted whoever made it
_MOST_RIVALS = 20  # shards that end together each save the same tables


@dataclass
class Draft:
    """The new files, while they are written to `folder`."""

    folder: Path
    main: Path  # in the end it has another name, if the old one is open in a spreadsheet

    def delete(self, *paths: Path) -> None:
        """Name files, in or under the main file's folder, that go when the new ones come."""
        for path in filter(Path.is_file, paths):
            mark = self.folder / _STALE / f"{path.relative_to(self.main.parent)}{_STALE}"
            mark.parent.mkdir(parents=True, exist_ok=True)
            mark.touch()


@contextmanager
def replacing(main: Path) -> Iterator[Draft]:
    """Yield a draft, whose files take the place of those of the same names beside `main` if the block ends well."""
    draft = Draft(main.with_name(f"{_draft_prefix(main)}{_host()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"), main)
    try:
        try:
            finish(main)
            _delete_abandoned_drafts(main)
            draft.folder.mkdir(parents=True)
            yield draft
            _make_ready(draft)
            _decide(draft)
        finally:
            shutil.rmtree(draft.folder, ignore_errors=True)
    except (OSError, InputError) as error:
        cause = error if isinstance(error, OSError) else error.__cause__
        if not isinstance(cause, OSError):
            raise
        remedy = "Nothing was changed. Make room, or choose another place."
        raise InputError(f"{main} cannot be written ({cause.strerror or cause}). {remedy}") from cause
    draft.main = _carry_out(main)


def is_pending(main: Path) -> bool:
    """Tell whether a save was decided, and stopped before all its files were in place."""
    return _pending(main).is_dir() and not _pending(main).is_symlink()


def finish(main: Path) -> Path:
    """Put the files of any pending save in place, and return the main file's path."""
    if not is_pending(main):
        return main
    pending = _pending(main)
    placed = main
    # Throughout, a file that is not found was moved by another process, which is doing the same.
    with suppress(FileNotFoundError):
        placed = put_in_place(pending / main.name, main)

    def place_of(name: Path) -> Path:
        return main.parent / str(name).replace(main.name, placed.name)  # a.csv.json goes with a.csv

    for mark in _listed(pending / _STALE):
        stale = place_of(mark.relative_to(pending / _STALE).with_suffix(""))
        if stale.parent.resolve().is_relative_to(main.parent.resolve()):  # a link may lead elsewhere
            _delete(stale, main.parent)
        _delete(mark, pending)
    for path in _listed(pending):
        with suppress(FileNotFoundError):
            put_in_place(path, place_of(path.relative_to(pending)))
    for folder in (pending / _STALE, pending):
        with suppress(OSError):
            folder.rmdir()
    return placed


def current(main: Path, name: str) -> Path:
    """Find a file of the set. If a pending save cannot be finished, as on a read-only disk, it is read where it is."""
    with suppress(OSError):
        finish(main)
    waiting = _pending(main) / name
    return waiting if is_pending(main) and waiting.is_file() else main.with_name(name)


def _make_ready(draft: Draft) -> None:
    """See that the files are on the disk, and that nothing is known to be in their way."""
    for path in filter(Path.is_file, draft.folder.iterdir()):
        if (target := draft.main.with_name(path.name)).is_dir():
            raise InputError(f"{target} is a folder, where a file must go. Move it, or choose another place.")
        (draft.folder / _STALE / f"{path.name}{_STALE}").unlink(missing_ok=True)
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def _decide(draft: Draft) -> None:
    """Rename the draft to the pending folder, which is the moment at which the save counts as made."""
    pending = _pending(draft.main)
    for _ in range(_MOST_RIVALS):
        try:
            patiently(lambda: draft.folder.rename(pending))
            return
        except OSError:
            finish(draft.main)  # the save of another process may be in the way
    draft.folder.rename(pending)


def _carry_out(main: Path) -> Path:
    """Put a decided save in place. If its first file cannot be moved, withdraw it."""
    try:
        return finish(main)
    except KeyboardInterrupt:
        finish(main)
        raise
    except OSError as error:
        outcome = "The new files are kept, and are put in place when it is next opened."
        if (_pending(main) / main.name).exists():  # it goes first, so no file has changed
            with suppress(OSError):
                withdrawn = _pending(main).rename(main.with_name(_draft_prefix(main) + uuid.uuid4().hex[:8]))
                shutil.rmtree(withdrawn, ignore_errors=True)
                outcome = "Nothing was changed."
        raise InputError(
            f"{main} or a file beside it cannot be written ({error.strerror or error}). {outcome} Close any program "
            "that has them open, or choose another place."
        ) from error


def _delete(path: Path, root: Path) -> None:
    """Delete a file, and the folders under `root` that this leaves empty."""
    remove_stale(path)
    with suppress(OSError):
        for folder in path.relative_to(root).parents[:-1]:
            (root / folder).rmdir()


def _listed(folder: Path) -> list[Path]:
    """List the files in and under a folder, which may be gone."""
    if folder.is_symlink():
        return []
    return sorted(Path(parent, name) for parent, _, names in os.walk(folder) for name in names)


def _delete_abandoned_drafts(main: Path) -> None:
    """Delete the drafts that killed processes left. One of a process that may still be writing stays."""
    prefix = _draft_prefix(main)
    for path in main.parent.glob(".*.draft-*"):
        with suppress(OSError, ValueError):
            if path.name.startswith(prefix) and _is_abandoned(path, path.name.removeprefix(prefix)):
                shutil.rmtree(path)


def _is_abandoned(draft: Path, owner: str) -> bool:
    if "-" not in owner or time.time() - draft.stat().st_mtime > _ABANDONED_AFTER_S:
        return True
    host, process, _ = owner.split("-")
    if os.name != "posix" or host != _host():
        return False
    try:
        os.kill(int(process), 0)  # this only asks whether it exists
    except ProcessLookupError:
        return True
    return False


def _host() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def _draft_prefix(main: Path) -> str:
    return f".{main.name}.draft-"


def _pending(main: Path) -> Path:
    return main.with_name(f".{main.name}.pending")
