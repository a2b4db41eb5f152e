"""Between what people type and Hydra's override grammar, in both directions."""

import re
from collections.abc import Iterator
from pathlib import Path

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf

from thmm_torch.errors import InputError
from thmm_torch.options import did_you_mean

_CONF = Path(__file__).parents[1] / "conf"
_PATHS = ("out", "run", "sources", "land", "path")  # by the key's last part
_NAMES = ("track", "time", "column", "by", "unit", "known_states", "transitions")
# Mappings whose keys the user makes up, which Hydra would want a + for.
_OPEN = ("model.streams", "model.fixed", "data.read", "log_beta_start", "scenario.thresholds", "scenario.streams")
_FILE_GROUPS = ("experiment", "scenario")


def as_hydra_wants(command: str, arguments: list[str]) -> list[str]:
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    flags, overrides = [], []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        is_flag = argument.startswith("-") or ("=" not in argument and previous.startswith("-"))
        if is_flag:
            flags.append(argument)
        elif "=" in argument or argument.startswith("~"):
            overrides.append(_override(argument, sweeping))
        else:
            raise InputError(
                f"{argument!r} is not of the form key=value. Quote a value with spaces; see `thmm {command} --help`."
            )
    return [*flags, *overrides] if sweeping else [*overrides, *flags]


def _override(argument: str, sweeping: bool) -> str:
    key, _, value = argument.partition("=")
    if key.startswith("~"):
        return argument
    if key in _FILE_GROUPS and value.endswith((".yaml", ".yml")):
        paths = [value] if Path(value).is_file() else value.split(",")
        return f"{key}={','.join(_register(key, Path(path).expanduser()) for path in paths)}"
    last, text = key.rpartition(".")[2], _quoted(value)
    if value != "null" and not re.fullmatch(r"""(['"]).*\1""", value):
        is_list = sweeping and "," in value and last != "out" and not Path(value).exists()
        is_structure = last in ("sources", "land") and value.startswith(("{", "[")) and not Path(value).exists()
        if last in (*_PATHS, *_NAMES) and not key.startswith("hydra") and not is_list and not is_structure:
            value = text
    if key.startswith(tuple(f"{name}." for name in _OPEN)) or key in _OPEN:
        key = f"++{key}"
    try:
        parsed = OverridesParser.create().parse_override(f"{key}={value}")
    except HydraException:
        if value.startswith(("{", "[")):
            raise InputError(
                f"{argument!r} cannot be read. Put quotes around text inside it, or write the settings in a YAML file, "
                "which also allows column names with spaces."
            ) from None
        return f"{key}={text}"
    if parsed.is_sweep_override() and not sweeping:
        if not re.search(r"\w", value):
            return f"{key}={text}"
        raise InputError(f"{argument!r} lists several values. Add -m to run each in turn, or write a list as [a,b].")
    return f"{key}={value}"


def _quoted(text: str) -> str:
    """As one literal string: no list, number or interpolation."""
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    return "'" + re.sub(r"(\\*)('|$)", lambda match: match[1] * 2 + ("\\'" if match[2] else ""), text) + "'"


def _register(group: str, path: Path) -> str:
    """Make a user's YAML file a choice of a config group, and return its name."""
    import yaml

    try:
        node = OmegaConf.create(path.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeError, yaml.YAMLError, AssertionError) as error:
        reason = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise InputError(f"{path} cannot be read as YAML ({reason}).") from None
    if not isinstance(node, DictConfig):
        raise InputError(f"{path} must hold keys and values, such as `starts: 100`.")
    name = re.sub(r"\W", "_", path.stem, flags=re.ASCII) + "_file"
    ConfigStore.instance().store(name, node, group, "_global_" if group == "experiment" else None)
    return name


def known_keys(command: str) -> list[str]:
    def keys(node: dict, prefix: str) -> Iterator[str]:
        for key, value in node.items():
            yield f"{prefix}{key}"
            yield from keys(value, f"{prefix}{key}.") if isinstance(value, dict) else ()

    config = OmegaConf.to_container(OmegaConf.load(_CONF / f"{command}.yaml"))
    assert isinstance(config, dict)
    groups = [key.split()[-1] for item in config.pop("defaults", []) if isinstance(item, dict) for key in item]
    config.pop("hydra", None)
    return [*keys(config, ""), *groups]


def unknown_option(command: str, key: str) -> InputError:
    known = known_keys(command)
    nested = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2] and name != key]
    hint = f" Did you mean {nested[0]!r}?" if nested else did_you_mean(key, known)
    return InputError(f"There is no option {key!r}.{hint} `thmm {command} --help` lists them.")


def explain(command: str, error: Exception) -> InputError:
    text = str(error)
    if match := re.match(r"Could not override '([^']+)'", text):
        return unknown_option(command, match[1])
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        own = ", or the path of a YAML file" if group in _FILE_GROUPS else ""
        return InputError(
            f"There is no {group} {name!r}.{did_you_mean(name, error.options)} Use {', '.join(error.options)}{own}."
        )
    if match := re.match(r"Missing mandatory value: (\S+)", text):
        return InputError(f"{match[1]} needs a value: add {match[1]}=... to the command.")
    return InputError(" ".join(text.split("\n\n")[0].split()))
