"""Which options a sweep varies. A job sees only its own values, so the command line's keys are sent along with it."""

import re
from collections.abc import Iterable
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode

_VARIED = "THMM_VARIED_KEYS"
_HELD = "THMM_HELD_KEYS"


def overrides_for_jobs(words: list[str]) -> list[str]:
    """Make the overrides that tell every job, under any launcher or sweeper, which of the typed keys vary."""
    varies = _varies(word for word in words if re.match(r"[\w+~][^=]*=", word))
    varied = " ".join(key for key in varies if varies[key])
    held = " ".join(key for key in varies if not varies[key])
    return [f"++hydra.job.env_set.{_VARIED}='{varied}'", f"++hydra.job.env_set.{_HELD}='{held}'"]


def _varies(overrides: Iterable[str]) -> dict[str, bool]:
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    return {override.get_key_element().lstrip("+"): override.is_sweep_override() for override in parsed}


def swept_overrides() -> list[str]:
    """List this job's `key=value` for each option that a sweep varies."""
    hydra = HydraConfig.get()
    if hydra.mode != RunMode.MULTIRUN:
        return []
    # By key, since Hydra respells the values that it hands to a job: false as False, 1e-5 as 1e-05.
    varies = _varies(f"{key}={value}" for key, value in (hydra.sweeper.get("params") or {}).items())
    varies |= dict.fromkeys(hydra.job.env_set.get(_HELD, "").split(), False)
    varies |= dict.fromkeys(hydra.job.env_set.get(_VARIED, "").split(), True)
    given = (override.lstrip("+") for override in hydra.overrides.task)
    return [override for override in given if varies.get(override.partition("=")[0])]


def swept_values() -> dict[str, Any]:
    """Give this job's value of each option that a sweep varies. Shards are parts of one job, and are left out."""
    parsed = OverridesParser.create().parse_overrides(swept_overrides())
    return {override.key_or_group: override.value() for override in parsed if override.key_or_group != "shard"}
