"""What a fit's folder holds beside the fit, and which of it belongs to an earlier one."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from thmm_torch.reading.replacing import Draft

# It is saved with a fit that more work is to follow, such as its report, and is deleted when that is done.
UNFINISHED = ".unfinished"
_MADE_FROM_A_FIT = ("report.html", "cutoffs.csv", "states.csv", "impact_of_*.csv")
_OF_A_BOOTSTRAP = ("manifest.json", "config.yaml", "bootstrap_*.csv", "pieces/replicates.*.json.gz")
_CURVES = "tensorboard/events.out.tfevents.*"
_at_work: ContextVar[Path | None] = ContextVar("at_work", default=None)


@contextmanager
def working_in(folder: Path) -> Iterator[None]:
    """Mark a fit that is saved in this block as unfinished, until the outermost such block has ended well."""
    is_outermost = _at_work.get() != folder
    token = _at_work.set(folder)
    try:
        yield
    finally:
        _at_work.reset(token)
    if is_outermost:
        (folder / UNFINISHED).unlink(missing_ok=True)


def clear(draft: Draft, document: dict[str, Any]) -> None:
    """Have a save delete all that was made from another fit. `document` is the new `result.json`."""
    folder = draft.main.parent
    is_at_work = _at_work.get() == folder
    if is_at_work:
        (draft.folder / UNFINISHED).touch()
    if not draft.main.exists():
        return
    is_refitted = is_at_work and not (folder / UNFINISHED).exists()
    if not is_refitted and _carries_on(_read(draft.main), document):
        return
    patterns = [*_MADE_FROM_A_FIT, UNFINISHED]
    if not is_at_work:  # else they are the new fit's
        patterns.append(_CURVES)
    if _read(folder / "bootstrap/manifest.json").get("kind") == "bootstrap":
        patterns += [f"bootstrap/{pattern}" for pattern in _OF_A_BOOTSTRAP]
    config = folder / "config.yaml"
    if config.is_file() and b"\ncompare_states:" in config.read_bytes():  # and not a user's own file of that name
        patterns.append(config.name)
    draft.delete(*(path for pattern in patterns for path in folder.glob(pattern)))


def _carries_on(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Tell whether a fit is only saved again, perhaps with a bootstrap or with names for its states."""
    keys = ["log_likelihood", "run"]
    if old.get("format") == new["format"]:  # else a migration may have respelt them
        keys += ["settings", "tests"]
    loses_bootstrap = "bootstrap_draws" in old and "bootstrap_draws" not in new
    return not loses_bootstrap and all(old.get(key) == json.loads(json.dumps(new[key])) for key in keys)


def _read(path: Path) -> dict[str, Any]:
    """Read a JSON mapping, which is empty if the file is missing or damaged."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(path.read_bytes()))
    return {}
