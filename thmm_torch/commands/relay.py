"""Bringing what a sweep's queued jobs print back to the terminal that waits for them, and what Optuna found."""

import shutil
import sys
from pathlib import Path
from typing import Any, TextIO

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

OVERRIDE = f"++hydra.callbacks.relay._target_={__name__}.Relay"


class Relay(Callback):
    """Shows what a sweep's queued jobs printed, once they are done.

    Hydra sends a copy of this to each job. It relays nothing for launchers whose jobs share the terminal.
    """

    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        if "submitit_folder" in config.hydra.launcher:
            self.folder = Path(config.hydra.sweep.dir).absolute() / ".submitit" / "printed"
            shutil.rmtree(self.folder, ignore_errors=True)  # an earlier sweep's

    def on_job_start(self, config: DictConfig, **_: Any) -> None:
        if self.folder:
            self._copy = sys.stdout = _Copying(sys.stdout)

    def on_job_end(self, config: DictConfig, job_return: Any, **_: Any) -> None:
        if self.folder:
            sys.stdout = self._copy.stream
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / f"{config.hydra.job.num}.txt").write_text("".join(self._copy.texts), encoding="utf-8")

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        if self.folder:
            # In the order of finishing, since it is the last shard that has the tables.
            for path in sorted(self.folder.glob("*.txt"), key=lambda path: (path.stat().st_mtime_ns, int(path.stem))):
                print(path.read_text(encoding="utf-8"), end="")
        best = Path(config.hydra.sweep.dir) / "optimization_results.yaml"
        if "optuna" in config.hydra.sweeper._target_ and best.is_file():
            print(f"\n{best.read_text(encoding='utf-8')}\nSaved as {best}.")


class _Copying:
    """Wraps a stream and keeps what is written to it. The job's own log still gets everything as it comes."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.texts: list[str] = []

    def write(self, text: str) -> int:
        written = self.stream.write(text)  # first, since text that it cannot encode is sent again
        self.texts.append(text)
        return written

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)
