"""`thmm COMMAND key=value ...`: each command is a Hydra application."""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING

from thmm_torch.errors import InputError

if TYPE_CHECKING:
    from omegaconf import DictConfig

COMMANDS = {
    "fit": "Fit a threshold HMM or a plain HMM. With no options, run the demo.",
    "prepare": "Turn raw fixes, sensors, vessel positions and land into a table to fit.",
    "decode": "Write a table back with the states that a saved fit gives it.",
    "report": "Write the HTML report of a saved fit.",
    "simulate": "Draw a data set from a scenario or a saved fit.",
    "bootstrap": "Bootstrap a saved fit, whole or in shards.",
    "study": "Fit many simulated data sets, for power, bias and false positives.",
    "collect": "Merge the shards of studies and bootstraps into tables and figures.",
}
_USAGE = "\n".join(
    [
        "usage: thmm COMMAND [key=value ...] [-m]\n",
        *(f"  {name:<10} {text}" for name, text in COMMANDS.items()),
        "\n`thmm COMMAND --help` lists a command's options. With -m, comma-separated values make a sweep.",
    ]
)
_BAD_INPUT, _INTERRUPTED = 2, 130


def main() -> None:
    command, *arguments = sys.argv[1:] or ["--help"]
    if command in ("-h", "--help", "help"):
        print(_USAGE)
        return
    try:
        _run(command, arguments)
    except InputError as error:
        print(f"thmm: {error}", file=sys.stderr)
        sys.exit(_BAD_INPUT)
    except KeyboardInterrupt:
        print(
            "\nthmm: interrupted. The same command, with the same out, goes on from where it stopped.", file=sys.stderr
        )
        sys.exit(_INTERRUPTED)


def _run(command: str, arguments: list[str]) -> None:
    import hydra
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    from thmm_torch.commands import overrides
    from thmm_torch.options import check_choice

    check_choice("The command", command, list(COMMANDS))
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise errors, not print them with a traceback
    try:
        sys.argv = [f"thmm {command}", *overrides.as_hydra_wants(command, arguments)]
        hydra.main("pkg://thmm_torch.conf", command, version_base="1.3")(_task)()
    except (HydraException, OmegaConfBaseException) as error:
        raise overrides.explain(command, error) from None


def _task(config: "DictConfig") -> None:
    """Launchers send this to other processes, so it finds its command from the config."""
    from hydra.core.hydra_config import HydraConfig

    import_module(f"thmm_torch.commands.{HydraConfig.get().job.config_name}").run(config)
