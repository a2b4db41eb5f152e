"""Between what people type and Hydra's override grammar, in both directions."""

import os
import re
import zlib
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue

from thmm_torch.commands import shells
from thmm_torch.errors import InputError
from thmm_torch.options import check_path, did_you_mean

_CONF = Path(str(files("thmm_torch.conf")))
_PATHS = ("out", "run", "sources", "sensor", "land", "path", "deployments")  # by the key's last part
_NAMES = ("track", "animal", "time", "column", "by", "unit", "known_states", "transitions")
# Mappings whose keys the user makes up, which Hydra would want a + for.
_OPEN = (
    "summaries",
    "location_error_m",
    "model.streams",
    "model.fixed",
    "data.read",
    "log_beta_start",
    "scenario.thresholds",
    "scenario.streams",
    "response",
    "callbacks",
    "logger",
)
_NESTED = ("scenario.", "callbacks", "logger")  # in these a dot always steps down, and is no part of a column's name
_FILE_GROUPS = ("experiment", "scenario")
_HYDRAS_FLAG = re.compile(
    r"(-(h|c|p|r|m|i|sc|cp|cn|cd)|--(help|hydra-help|version|cfg|resolve|package|run|multirun|info|shell-completion"
    r"|config-(path|name|dir)))(=.*)?"
)
_NO_STRING = re.compile(r"null|true|false|nan|[-+]?(inf|[\d._]+(e[-+]?\d+)?)", re.IGNORECASE)


def as_hydra_wants(command: str, arguments: list[str]) -> list[str]:
    """Rewrite what a user typed as Hydra's flags and overrides."""
    arguments = shells.regrouped(arguments)
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    flags = []
    pairs = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        if argument.startswith("-") and not _HYDRAS_FLAG.fullmatch(argument):
            key = argument.lstrip("-").partition("=")[0].replace("-", "_")
            example = key if key in known_keys(command) else "key"
            raise InputError(f"There is no flag {argument!r}. Write {example}=value; see `thmm {command} --help`.")
        if argument.startswith("-") or ("=" not in argument and previous.startswith("-")):
            flags.append(argument)
        elif "=" in argument:
            key, _, value = argument.partition("=")
            pairs.append((key, _checked(command, key, _as_meant(command, key, value, sweeping))))
        else:
            remedy = "Quote a value with spaces"
            if "." in argument and "data.path" in known_keys(command):
                remedy = f"If it is your table, write data.path={argument}"
            raise InputError(f"{argument!r} is not of the form key=value. {remedy}; see `thmm {command} --help`.")
    spelled = [_override(key, value, sweeping) for key, value in pairs]
    # A mapping goes by one route as a whole, since the order of its keys matters.
    awkward = {_mapping_of(key) or key for (key, _), text in zip(pairs, spelled, strict=True) if text is None}
    overrides = []
    by_yaml = OmegaConf.create()
    for (key, value), text in zip(pairs, spelled, strict=True):
        if text is None or _mapping_of(key) in awkward:
            _add_as_yaml(command, by_yaml, key, value)
        else:
            overrides.append(text)
    if by_yaml:
        ConfigStore.instance().store("values", by_yaml, "typed", "_global_")
        overrides.append("+typed=values")
    return [*flags, *overrides] if sweeping else [*overrides, *flags]


def _as_meant(command: str, key: str, value: str, sweeping: bool) -> str:
    """Take off the quotes that cmd.exe leaves, wherever Hydra would make text of something that is none."""
    last = key.rpartition(".")[2]
    if last in _PATHS:
        value = shells.windows_path(key, value)
    if not re.fullmatch(r"'.+'", value) or last in _NAMES or last == "out":
        return value
    inside = value[1:-1]
    if re.fullmatch(r"\[.*\]|\{.*\}", inside):
        return value if _exists(inside) else inside
    if last in _PATHS:
        return value
    is_sweep = sweeping and re.fullmatch(r"(range|choice|glob)\(.*\)|[\w.+-]+(,[\w.+-]+)+", inside)
    return inside if is_sweep or isinstance(known_keys(command).get(key), int | float) else value


def _checked(command: str, key: str, value: str) -> str:
    """Refuse or mend a value that Hydra would trip over before a command sees it."""
    if not value or (key == "out" and value == "null" and known_keys(command)["out"] is not None):
        raise InputError(f"{key} needs a value after its =, other than null." if value else f"{key}= has no value.")
    if key == "run" and Path(value).name == "result.json":
        return str(Path(value).parent)
    if key.isidentifier() and (_CONF / key).is_dir():  # a choice is a name, whatever it looks like
        return ",".join(_quoted(name) if _NO_STRING.fullmatch(name) else name for name in value.split(","))
    return value


def _mapping_of(key: str) -> str | None:
    return next((name for name in _OPEN if key == name or key.startswith(f"{name}.")), None)


def _override(key: str, value: str, sweeping: bool) -> str | None:
    """Spell one key and value as an override. None if the grammar cannot, as for a column called `Depth (m)`."""
    if key in _FILE_GROUPS and value.rstrip("'").endswith((".yaml", ".yml")):
        value = value[1:-1] if value[0] == value[-1] == "'" else value
        paths = [check_path(key, path) for path in ([value] if _exists(value) else value.split(","))]
        names = _choice_names(paths)
        for name, path in zip(names, paths, strict=True):
            _register(key, name, path)
        return f"{key}={','.join(names)}"
    last = key.rpartition(".")[2]
    typed = value
    if value != "null" and not re.fullmatch(r"""(['"]).*\1""", value):
        is_list = sweeping and "," in value and last != "out" and not _exists(value)
        is_structure = last in _PATHS and last != "out" and value.startswith(("{", "[")) and not _exists(value)
        if last in (*_PATHS, *_NAMES) and not key.startswith("hydra") and not is_list and not is_structure:
            value = _quoted(value)
        elif last in _PATHS and (is_list or is_structure) and "${" not in value:
            value = _with_literal_paths(value)
    if mapping := _mapping_of(key):
        if (
            key != mapping
            and not mapping.startswith(_NESTED)
            and not re.fullmatch(r"\.\w+(\._target_)?", key.removeprefix(mapping), re.ASCII)
        ):
            return None
        key = f"++{key}"
    try:
        parsed = OverridesParser.create().parse_override(f"{key}={value}")
    except HydraException:
        return None if value.startswith(("{", "[")) else f"{key}={_quoted(typed)}"
    if parsed.is_sweep_override() and not sweeping:
        raise InputError(f"'{key}={typed}' lists several values. Add -m to run each in turn, or write a list as [a,b].")
    return f"{key}={value}"


def _exists(path: str) -> bool:
    return os.path.exists(path)  # noqa: PTH110  Path.exists fails on a name that is too long, as a list may be


def _with_literal_paths(value: str) -> str:
    """Quote each path of a list or a sweep, or Hydra would make one backslash of the two that begin a UNC path."""
    is_list = value.startswith("[") and value.endswith("]")
    inside = value[1:-1] if is_list else value
    paths = shells.split_paths(inside)
    if paths is None or any(path.startswith(("[", "{")) or path == "null" for path in paths):
        return re.sub(r"(?<=[\[,:])\s*(\\\\[^,\]}]*)", lambda match: _quoted(match[1]), value)
    listed = ",".join(map(_quoted, paths))
    return f"[{listed}]" if is_list else listed


def _add_as_yaml(command: str, config: DictConfig, key: str, value: str) -> None:
    """Set a value that no override can spell, by reading it as YAML."""
    try:
        parsed = yaml.safe_load(re.sub(r":(?=\S)", ": ", value) if value.startswith("{") else value)
    except yaml.YAMLError:
        raise InputError(f"The value of {key}, {value!r}, cannot be read. Check its brackets and quotes.") from None
    mapping = _mapping_of(key) or key
    if mapping not in known_keys(command) and not mapping.startswith("scenario."):
        raise unknown_option(command, key)
    OmegaConf.update(config, mapping, parsed if key == mapping else {key.removeprefix(f"{mapping}."): parsed})


def _quoted(text: str) -> str:
    """Quote text so that Hydra takes it as one literal string: no list, number or interpolation."""
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    return "'" + re.sub(r"(\\*)('|$)", lambda match: match[1] * 2 + ("\\'" if match[2] else ""), text) + "'"


def _choice_names(paths: list[Path]) -> list[str]:
    """Name a config choice after each file.

    Files whose names would be alike, such as a/design.yaml and b/design.yaml, get a checksum of their path.
    """
    names = [re.sub(r"\W", "_", path.stem, flags=re.ASCII) + "_file" for path in paths]
    folded = [name.lower() for name in names]  # they name folders too, and some disks ignore case
    return [
        name if folded.count(name.lower()) == 1 else f"{name}_{zlib.crc32(os.fsencode(path)):08x}"
        for name, path in zip(names, paths, strict=True)
    ]


def _register(group: str, name: str, path: Path) -> None:
    """Make a user's YAML file a choice of a config group."""
    try:
        content = path.read_bytes()
        # PowerShell's > writes UTF-16.
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        # YAML reads a bare null as no value, even as the name of that option.
        node = OmegaConf.create(re.sub(r"(?m)^null(?=\s*:)", '"null"', text))
    except (OSError, UnicodeError, yaml.YAMLError, AssertionError) as error:
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())
        remedy = " Save it as UTF-8." if isinstance(error, UnicodeError) else ""
        if "escape" in reason:
            remedy = " Put a path with backslashes in single quotes, not double ones."
        raise InputError(f"{path} cannot be read as YAML ({reason}).{remedy}") from None
    if not isinstance(node, DictConfig):
        raise InputError(f"{path} must hold keys and values, such as `starts: 100`.")
    ConfigStore.instance().store(name, node, group, "_global_" if group == "experiment" else None)


def known_keys(command: str) -> dict[str, Any]:
    """List a command's options with their defaults. A config group has None."""

    def items(node: dict, prefix: str) -> Iterator[tuple[str, Any]]:
        for key, value in node.items():
            yield f"{prefix}{key}", value
            yield from items(value, f"{prefix}{key}.") if isinstance(value, dict) else ()

    config = OmegaConf.to_container(OmegaConf.load(_CONF / f"{command}.yaml"))
    assert isinstance(config, dict)
    groups = [key.split()[-1] for item in config.pop("defaults", []) if isinstance(item, dict) for key in item]
    config.pop("hydra", None)
    return dict.fromkeys(groups) | dict(items(config, ""))


def unknown_option(command: str, key: str) -> InputError:
    known = known_keys(command)
    nested = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2] and name != key]
    hint = f" Did you mean {nested[0]!r}?" if nested else did_you_mean(key, known)
    return InputError(f"There is no option {key!r}.{hint} `thmm {command} --help` lists them.")


def explain(command: str, error: Exception) -> InputError:
    """Turn an error of Hydra or OmegaConf into one that says what to do."""
    text = str(error)
    if match := re.match(r"Could not override '([^']+)'", text):
        return unknown_option(command, match[1])
    launcher = re.search(r"hydra/launcher/(joblib|submitit_local|submitit_slurm)'", text)
    if isinstance(error, MissingConfigException) and launcher:
        return InputError(
            f'The launcher {launcher[1]} is not installed. Run `pip install ".[cluster]"` in the checkout.'
        )
    if isinstance(error, MissingConfigException) and "hydra/sweeper/optuna'" in text:
        return InputError('The Optuna sweeper is not installed. Run `pip install ".[tune]"` in the checkout.')
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        others = dict.fromkeys(_FILE_GROUPS, ", or the path of a YAML file") | {"data": ", or data.path= for a file"}
        other = others.get(group, "")
        return InputError(
            f"There is no {group} {name!r}.{did_you_mean(name, error.options)} Use {', '.join(error.options)}{other}."
        )
    if isinstance(error, MissingMandatoryValue):
        return InputError(f"{error.full_key} needs a value: add {error.full_key}=... to the command.")
    return InputError(" ".join(text.split("\n\n")[0].split()))
