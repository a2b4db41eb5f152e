"""What all commands do with their config."""

import json
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from thmm_torch.commands import overrides
from thmm_torch.commands.sweeps import swept_overrides, swept_values
from thmm_torch.errors import InputError
from thmm_torch.options import check_flag, check_path
from thmm_torch.preparation import sources_file
from thmm_torch.reading.replacing import Draft, is_pending, replacing
from thmm_torch.reading.writing import atomic_write, write_csv, write_table
from thmm_torch.studies.sweeps import write_swept

_LONGEST_NAME = 100  # of a sweep's folder or file, which leaves room within the 260 characters of a Windows path
_NULL_TURNS_OFF = ("model.threshold", "sensor_read", "source_read")


def plain(config: DictConfig) -> dict[str, Any]:
    """The config as dicts and lists. A key that only a user's YAML file has brought in is a misspelling."""
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    command = str(HydraConfig.get().job.config_name)
    known = overrides.known_keys(command)

    def check(node: dict, prefix: str) -> None:
        for key, value in node.items():
            name = f"{prefix}{key}"
            if name not in known:
                raise overrides.unknown_option(command, name)
            if isinstance(known[name], bool):
                check_flag(name, value)
            if not isinstance(known[name], dict) or (value is None and name in _NULL_TURNS_OFF):
                continue
            if not isinstance(value, dict):
                example = f"{name}.{next(iter(known[name]))}"
                raise InputError(f"{name} is {value!r}, but it is a group of options. Set those, such as {example}.")
            check(value, f"{name}.")

    check(values, "")
    return values


def refuse_unused(keys: tuple[str, ...], reason: str) -> None:
    """Stop if the command line sets one of these keys, or a key under one, to anything but null."""
    for key, _, value in (override.lstrip("+").partition("=") for override in HydraConfig.get().overrides.task):
        if value != "null" and any(key == unused or key.startswith(f"{unused}.") for unused in keys):
            raise InputError(f"{key} would have no effect: {reason}.")


def job_folder(out: object, ignoring: tuple[str, ...] = ()) -> Path:
    """`out`, or in a sweep a folder inside it, named for the values that vary."""
    return check_path("out", out) / _job_name(ignoring)


def job_file(out: object, endings: tuple[str, ...] = (".csv", ".csv.gz")) -> Path:
    """`out`, with the values that vary in a sweep added to its name."""
    path = check_path("out", out, endings)
    stem, dot, ending = path.name.partition(".")
    label = _job_name()
    return path.with_name(f"{stem}_{label}{dot}{ending}") if label else path


def _job_name(ignoring: tuple[str, ...] = ()) -> str:
    label = ",".join(item for item in swept_overrides() if item.partition("=")[0] not in ignoring)
    name = re.sub(r"[^\w.,=+-]+", "_", label)[:_LONGEST_NAME]
    return name if name == label else f"{name}_{zlib.crc32(label.encode()):08x}"


def holds_config(config: DictConfig, folder: Path, data_digest: str | None) -> bool:
    """Tell whether a folder holds the finished fit of these options and data, from this release or an earlier one."""
    try:
        text = (folder / "config.yaml").read_text(encoding="utf-8")
        saved = dict(OmegaConf.to_container(OmegaConf.create(text)))  # type: ignore[arg-type]
    except (OSError, ValueError, TypeError, AssertionError, yaml.YAMLError):
        return False
    wanted = _without_new_defaults(OmegaConf.to_container(config, resolve=True), saved, overrides.known_keys("fit"))
    for options in (saved, wanted):
        options.pop("objective", None)  # it is read from the fit, and does not change it
    # As text, since the order of the streams matters.
    return json.dumps(wanted) == json.dumps(saved) and _digest_comment(data_digest) in text


def _without_new_defaults(options: Any, saved: Any, defaults: dict[str, Any], prefix: str = "") -> Any:
    """Drop the options that `saved` lacks and that are at their defaults, as those added since it was written are."""
    if not (isinstance(options, dict) and isinstance(saved, dict)):
        return options
    return {
        key: _without_new_defaults(value, saved.get(key), defaults, f"{prefix}{key}.")
        for key, value in options.items()
        if key in saved or (f"{prefix}{key}", value) not in defaults.items()
    }


def write_config(config: DictConfig, folder: Path, data_digest: str | None = None) -> None:
    """Record the options, and for `thmm collect` those that a sweep varies."""
    if swept := swept_values():
        write_swept(folder, swept)
    with atomic_write(folder / "config.yaml") as temporary:
        temporary.write_bytes((OmegaConf.to_yaml(config, resolve=True) + _digest_comment(data_digest)).encode())


def _digest_comment(data_digest: str | None) -> str:
    """Write the data's digest as a comment, so that the config still serves as an experiment for other data."""
    return f"# SHA-256 of the data file: {data_digest}\n" if data_digest else ""


def check_new_file(path: Path, overwrite: bool, inputs: Iterable[Any] = ()) -> None:
    """Refuse to overwrite an input, or any file unasked. Call it before the work. Of `inputs`, only paths count."""
    if not path.exists():
        return
    files = [check_path("A file's name", name) for name in inputs if isinstance(name, str)]
    if any(file.exists() and file.samefile(path) for file in files):
        raise InputError(f"{path} is an input, which is never overwritten. Choose another out.")
    if not overwrite:
        raise InputError(f"{path} exists already. Choose another out, or add overwrite=true.")


def write_rows(frame: pd.DataFrame, path: Path) -> Path:
    """Write a table and say so. Return its path, which is another if `path` is open in a spreadsheet."""
    written = write_table(frame, path)
    print(f"Wrote {len(frame):,} rows to {written}.")
    return written


def check_new_table(path: Path, beside: Iterable[Path], overwrite: bool, inputs: Iterable[Any] = ()) -> None:
    """Check a table and the files that go beside it. Those of a save that was stopped may be written again."""
    for file in (path, sources_file(path), *beside):
        check_new_file(file, overwrite or is_pending(path), inputs)


@contextmanager
def saving_table(frame: pd.DataFrame, path: Path) -> Iterator[Draft]:
    """Save a table, the sources that it carries and whatever the block adds to the draft: all of them or none."""
    with replacing(path) as draft:
        write_csv(frame, draft.folder / path.name)
        if carried := frame.attrs.get("sources"):
            carried.sources.save(sources_file(draft.folder / path.name))
        draft.delete(sources_file(path))
        yield draft
    print(f"Wrote {len(frame):,} rows to {draft.main}.")
