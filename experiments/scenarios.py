"""The scenarios that ship with thmm_torch, as Python objects."""

from typing import Any

from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from thmm_torch.scenarios.scenario import read_scenario


def built_in_scenario(name: str, **changes: object) -> Any:
    with initialize_config_module("thmm_torch.conf", version_base="1.3"):
        return read_scenario(OmegaConf.to_container(compose("simulate", [f"scenario={name}"]).scenario) | changes)
