"""The Trainer that `fit` makes: its progress bar, its logger, and checkpoints that it resumes from by itself."""

import logging
import pickle
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from tqdm import tqdm

from thmm_torch.analysis.fingerprint import fingerprint
from thmm_torch.analysis.job import PARTS
from thmm_torch.analysis.migrations import work as migrations
from thmm_torch.analysis.setup import Setup
from thmm_torch.errors import InputError
from thmm_torch.fitting.job import progress_bar, show_progress
from thmm_torch.model.thmm import THMM
from thmm_torch.reading.writing import atomic_write
from thmm_torch.result import Result
from thmm_torch.training.module import AnalysisModule

CHECKPOINTS = "checkpoints"
EVENTS = "tensorboard"


def train(setup: Setup, folder: Path | None, progress: bool, callbacks: Any = None, logger: Any = None) -> Result:
    """Fit under a Trainer. With a folder it writes TensorBoard events and checkpoints there, and resumes from those."""
    own_callbacks = _checked("callbacks", callbacks, Callback, "[EarlyStopping('gain/best', mode='max')]")
    loggers = _checked("logger", logger, Logger, "CSVLogger('logs')")
    module = _FitModule(setup)
    resume_from = module.find_checkpoint(folder) if folder else None
    if folder:
        own_callbacks.append(_SaveParts(folder))
        loggers.append(_board(folder))

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in own_callbacks)

    with (
        quiet_lightning(),
        _as_rank_zero(),
        _ordinary_signals(),
        progress_bar(progress and not has(ProgressBar)) as bar,
    ):
        trainer = Trainer(
            accelerator="cpu",  # the analysis keeps its tensors on the device that the user chose
            max_epochs=-1,
            logger=loggers,
            callbacks=[_Progress(bar), *own_callbacks],
            plugins=[LightningEnvironment()],  # one process, even inside a Slurm job
            # Under Slurm, Lightning resumes from any hpc_ckpt file in this folder, so it is not the working one.
            default_root_dir=(folder or Path()) / "lightning_logs",
            enable_checkpointing=has(Checkpoint),
            enable_progress_bar=has(ProgressBar),
            enable_model_summary=has(ModelSummary),
        )
        trainer.fit(module, train_dataloaders=[0], ckpt_path=resume_from, weights_only=True)
    return module.result()


def forget_checkpoints(folder: Path) -> None:
    for part in PARTS:
        _checkpoint_path(folder, part).unlink(missing_ok=True)
    with suppress(OSError):
        (folder / CHECKPOINTS).rmdir()


def _checkpoint_path(folder: Path, part: str) -> Path:
    return folder / CHECKPOINTS / f"{part}.ckpt"


def _checked(name: str, given: Any, kind: type, example: str) -> list[Any]:
    """Take one, a list or None."""
    if given is None:
        return []
    items = list(given) if isinstance(given, list | tuple) else [given]
    for item in items:
        if not isinstance(item, kind):
            raise InputError(f"{name} holds {item!r}, which is no {kind.__name__} of lightning.pytorch. Try {example}.")
    return items


def _board(folder: Path) -> TensorBoardLogger:
    if not (folder / CHECKPOINTS).exists():  # curves of the result that this one replaces
        for stale in (folder / EVENTS).glob("events.out.tfevents.*"):
            stale.unlink()
    return TensorBoardLogger(folder, name=EVENTS, version="", default_hp_metric=False)


class _FitModule(AnalysisModule):
    """The module that `fit` runs. Its data are set up already, so its loader carries nothing."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(THMM(setup.model.encoding, setup.settings.search.starts))
        self._setup = setup
        self._earlier_parts: dict[str, dict[str, Any]] = {}

    def on_train_start(self) -> None:
        self.begin(self._setup, saved=self._earlier_parts)

    def find_checkpoint(self, folder: Path) -> Path | None:
        """Find the latest checkpoint. Releases up to 0.3 kept each part alone, and those are taken up here."""
        paths = {part: _checkpoint_path(folder, part) for part in PARTS}
        paths = {part: path for part, path in paths.items() if path.exists()}
        steps = {}
        for part, path in paths.items():
            checkpoint = self._read(path, folder)
            if "parts" in checkpoint:
                steps[path] = checkpoint["global_step"]
            else:
                test = self._setup.settings.detection.test
                self._earlier_parts[part] = migrations.checkpoint(checkpoint["job"], test)
        return max(steps, key=steps.__getitem__, default=None)

    def _read(self, path: Path, folder: Path) -> dict[str, Any]:
        remedy = f"Choose another out, or delete {path.parent} to start afresh."
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            saved_fingerprint = checkpoint["fingerprint"]
        except (RuntimeError, EOFError, OSError, KeyError, pickle.UnpicklingError):
            raise InputError(f"The checkpoint {path} is damaged. {remedy}") from None
        if saved_fingerprint not in (fingerprint(self._setup), *migrations.earlier_fingerprints(self._setup)):
            raise InputError(f"{folder} holds an unfinished fit with other data or settings. {remedy}")
        return checkpoint


class _SaveParts(Callback):
    """Saves after each step, in a file that is named for the part that the analysis has reached."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if module.part:
            with atomic_write(_checkpoint_path(self.folder, module.part)) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)


class _Progress(Callback):
    def __init__(self, bar: tqdm) -> None:
        self.bar = bar

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        show_progress(self.bar, module.analysis)


@contextmanager
def _as_rank_zero() -> Iterator[None]:
    """Let this process log. Lightning takes SLURM_PROCID for a rank and logs only on 0, but each has its own fit."""
    gate: Any = rank_zero_only  # its type leaves out the attribute
    rank = gate.rank
    gate.rank = 0
    try:
        yield
    finally:
        gate.rank = rank


@contextmanager
def _ordinary_signals() -> Iterator[None]:
    """Give Ctrl-C and a kill their usual effects.

    On Ctrl-C Lightning ends the process, a notebook's too, and leaves Ctrl-C off. On a kill it reports success.
    """
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hush Lightning's banners and tips, which are about training networks. What a user's callbacks say still shows."""
    names = ("pytorch.utilities.rank_zero", "fabric.utilities.rank_zero", "pytorch.accelerators")
    loggers = [logging.getLogger(f"lightning.{name}") for name in names]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings("ignore", module=r"lightning\.(?!pytorch\.(callbacks|loggers))")
        warnings.filterwarnings("ignore", message=".*LeafSpec.*")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
