"""The user's own code, which a command imports only where its options name it. Nothing here reads a saved fit."""

import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import ListConfig

from thmm_torch.errors import InputError

TARGET = "_target_"


def import_modules(names: Any) -> None:
    """Import the modules of the option `imports`, which define the families that a saved fit uses."""
    if names is None:
        return
    for name in names if isinstance(names, ListConfig) else [names]:
        _search_the_working_folder()
        try:
            import_module(str(name))
        except (ImportError, TypeError, ValueError) as error:
            remedy = "Give a module's name without .py, such as my_families for my_families.py in this folder."
            raise InputError(f"imports names {name!r}, which cannot be imported ({error}). {remedy}") from None


def with_own_families(streams: Any) -> Any:
    """Build each family that is given by `_target_`, and leave the others as they are."""
    from thmm_torch.model.families import Family  # here, since `thmm prepare` does without torch

    if not isinstance(streams, Mapping):
        return streams
    built = dict(streams)
    for stream, given in streams.items():
        if _is_target(given):
            built[stream] = _build(f"model.streams.{stream}", given)
            if not isinstance(built[stream], Family):
                raise InputError(f"model.streams.{stream} is {given[TARGET]}, which is no subclass of thmm.Family.")
    return built


def build_all(key: str, given: Any) -> list[Any] | None:
    """Build callbacks or loggers, from one `_target_`, a list of them, or a mapping of them by any names."""
    if given is None:
        return None
    if _is_target(given) or not isinstance(given, Mapping | list):
        return [_build(key, given)]
    items = given.items() if isinstance(given, Mapping) else enumerate(given)
    return [_build(f"{key}.{name}", item) for name, item in items if item is not None]


def _is_target(given: Any) -> bool:
    return isinstance(given, Mapping) and TARGET in given


def _build(key: str, given: Any) -> Any:
    if not _is_target(given):
        raise InputError(f"{key} is {given!r}. Name its class, as in {key}.{TARGET}=package.Class.")
    _search_the_working_folder()
    try:
        return instantiate(given, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise InputError(f"{key} cannot be built from {given[TARGET]} ({type(cause).__name__}: {cause}).") from None


def _search_the_working_folder() -> None:
    """Let Python find modules there, as it would for a script. It comes last, and so hides no installed package."""
    folder = str(Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
