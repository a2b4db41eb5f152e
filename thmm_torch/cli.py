"""`thmm COMMAND key=value ...`: each command is a Hydra application."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from thmm_torch import __version__
from thmm_torch.commands.pipes import outliving_the_reader
from thmm_torch.commands.shells import quoted_for_shell
from thmm_torch.errors import InputError
from thmm_torch.options import check_choice

if TYPE_CHECKING:
    from omegaconf import DictConfig

COMMANDS = {
    "fit": "Fit a threshold HMM or a plain HMM. With no options, run the demo.",
    "prepare": "Turn raw fixes, sensors, vessel positions and land into a table to fit.",
    "decode": "Write a table back with the states that a saved fit gives it.",
    "compare": "Forecast what plans, such as a speed limit, would change for a saved fit.",
    "report": "Write the HTML report of a saved fit.",
    "simulate": "Draw a data set from a scenario or a saved fit.",
    "bootstrap": "Bootstrap a saved fit, whole or in shards.",
    "study": "Fit many simulated data sets, for power, bias and false positives.",
    "collect": "Merge the jobs of a sweep, or the shards of a study or a bootstrap, into tables.",
    "check": "Test and time the kernels on this machine, and print what a bug report needs.",
}
_USAGE = "\n".join(
    [
        "usage: thmm COMMAND [key=value ...] [-m]\n       thmm --version\n",
        *(f"  {name:<10} {text}" for name, text in COMMANDS.items()),
        "\n`thmm COMMAND --help` lists a command's options. With -m, comma-separated values make a sweep.",
    ]
)
_RESUMABLE = ("fit", "study", "bootstrap")
# Exit statuses, as argparse and the shells give them.
_BAD_INPUT = 2
_INTERRUPTED = 130


def console() -> None:
    """Run `main` as a whole process, which ends without the seconds that Python takes to dismantle torch."""
    status = 1

    @atexit.register  # first in, so every other handler runs before it
    def leave() -> None:
        with suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)

    # Importing torch and Lightning makes a million lasting objects, so the first search for garbage waits for those.
    gc.set_threshold(1_500_000)
    gc.callbacks.append(lambda *_: gc.set_threshold(200_000))
    try:
        main()
        status = 0
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else int(stop.code is not None)
        raise


@outliving_the_reader()
def main() -> None:
    command, *arguments = sys.argv[1:] or ["--help"]
    if command in ("-h", "--help", "help"):
        print(_USAGE)
        return
    if command == "--version":
        print(f"thmm {__version__}")
        return
    try:
        _run(command, arguments)
    except KeyboardInterrupt as interrupt:
        print("\nthmm: interrupted.", *interrupt.args, file=sys.stderr)
        sys.exit(_INTERRUPTED)


def _run(command: str, arguments: list[str]) -> None:
    import hydra

    from thmm_torch.commands import overrides, relay, sweeps

    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise errors, not print them with a traceback
    with _one_line_errors(command):
        check_choice("The command", command, list(COMMANDS))
        words = overrides.as_hydra_wants(command, arguments)
        if {"-m", "--multirun"} & set(words):
            words += [relay.OVERRIDE, *sweeps.overrides_for_jobs(words)]
        sys.argv = [f"thmm {command}", *words]
        with _help_as_text():
            hydra.main("pkg://thmm_torch.conf", command, version_base="1.3")(_task)()


@contextmanager
def _help_as_text() -> Iterator[None]:
    """Turn argparse's help into text. Hydra 1.3 gives it one that is an object, which Python 3.14 refuses."""
    original = argparse.ArgumentParser.add_argument

    def add_argument(parser: argparse.ArgumentParser, *names: str, **options: Any) -> argparse.Action:
        if not isinstance(options.get("help"), str | None):
            options["help"] = str(options["help"])
        return original(parser, *names, **options)

    argparse.ArgumentParser.add_argument = add_argument  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        argparse.ArgumentParser.add_argument = original  # type: ignore[method-assign]


def _task(config: "DictConfig") -> float | None:
    """Run one job, and return any objective. Launchers send this to other processes, so it finds its own command."""
    from hydra.core.hydra_config import HydraConfig
    from hydra.types import RunMode

    from thmm_torch.commands.targets import import_modules

    hydra = HydraConfig.get()
    command = str(hydra.job.config_name)
    # In a sweep the other jobs go on, and Hydra then says which one failed.
    with outliving_the_reader(), nullcontext() if hydra.mode == RunMode.MULTIRUN else _one_line_errors(command):
        try:
            import_modules(config.get("imports"))
            return import_module(f"thmm_torch.commands.{command}").run(config)
        except KeyboardInterrupt as interrupt:
            if interrupt.args or command not in _RESUMABLE:
                raise
            out = quoted_for_shell(f"out={config.out}")
            raise KeyboardInterrupt(f"To resume, repeat the command with {out}") from None


@contextmanager
def _one_line_errors(command: str) -> Iterator[None]:
    """Turn the errors of bad input into one line and an exit status, with no traceback."""
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    from thmm_torch.commands.overrides import explain

    try:
        yield
    except (InputError, HydraException, OmegaConfBaseException) as error:
        print(f"thmm: {error if isinstance(error, InputError) else explain(command, error)}", file=sys.stderr)
        sys.exit(_BAD_INPUT)
