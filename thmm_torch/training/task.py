"""The fit of a user's own module, for their own Trainer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from thmm_torch.analysis.settings import Settings
from thmm_torch.analysis.setup import Setup
from thmm_torch.errors import InputError
from thmm_torch.fitting.compute import Compute
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.inference.detection import DetectionSettings
from thmm_torch.model.batch import Batch
from thmm_torch.model.thmm import THMM
from thmm_torch.training.module import AnalysisModule

# The first is Lightning's default, which casts nothing.
_PRECISIONS = ("32-true", "64-true")


class Task(AnalysisModule):
    """A LightningModule that fits a `THMM` as `fit` does, with one stage an epoch. It stops when the fit is done.

    The plain HMM starts from the module's own fits, and the method then places as many thresholds. After each epoch
    the module holds the starts as they stand, best first, and at the end its first row is the final fit.

    Args:
        model: A module from `THMM.build`, with no network in it.
        method: As in `fit`, like the other options. The Trainer chooses the device.

    Examples:
        >>> task = thmm.Task(model, method="paper")
        >>> lightning.Trainer().fit(task, batch.loader())
        >>> task.result().thresholds
    """

    def __init__(
        self,
        model: THMM,
        method: str = "global",
        *,
        ladder: Sequence[float] | None = None,
        separation: float | None = None,
        prior_precision: float = 0.0,
        log_beta_start: Mapping[str, Sequence[float]] | None = None,
        max_steps: int = 1000,
        test: str = "auto",
        null: str = "auto",
        sources: Any = None,
        alpha: float = 0.05,
        replicates: int = 199,
        seed: int = 1,
        kernel: str = "auto",
        precision: str = "float64",
        memory_gb: float = 1.0,
    ) -> None:
        if not isinstance(model, THMM):
            raise InputError(f"Task takes a THMM, not {type(model).__name__}. Make one with thmm.THMM.build.")
        if model.has_networks:
            raise InputError(
                "Task cannot fit a model with a network as gate= or transitions=, since its stages move only theta. "
                "Train it with a torch optimiser, such as torch.optim.Adam(model.parameters()), on -model(batch).sum()."
            )
        super().__init__(model)
        search = SearchSettings(
            method, len(model.theta), ladder, separation, prior_precision, log_beta_start, max_steps
        )
        detection = DetectionSettings(search.protocol.test if test == "auto" else test, alpha, replicates, null)
        self._settings = Settings(model.spec, search, detection, seed=seed)
        self._compute = Compute("cpu", kernel, precision, memory_gb)
        self._sources = sources
        self._has_begun = False

    def setup(self, stage: str) -> None:
        """Refuse a Trainer that cannot serve, before it moves or casts the module."""
        trainer = self.trainer
        device = trainer.strategy.root_device
        if trainer.world_size > 1:
            raise InputError(f"Task fits on one device, and this Trainer has {trainer.world_size}. Give it devices=1.")
        if device.type not in ("cpu", "cuda"):
            raise InputError(f"Task needs float64, so it cannot use accelerator={device.type!r}. Use 'cpu' or 'cuda'.")
        if trainer.precision not in _PRECISIONS:
            raise InputError(
                f"Task cannot use the Trainer's precision={trainer.precision!r}, as it needs float64. "
                "Leave that out. For a search in float32, use Task(model, precision='mixed')."
            )
        self._compute = replace(self._compute, device=str(device))
        self._has_begun = False
        # An epoch has one step and logs at its end, but Lightning would warn that nothing gets logged.
        trainer.log_every_n_steps = 1  # type: ignore[attr-defined]

    def on_train_start(self) -> None:
        self._begin_on_the_loaders_batch()

    def on_fit_end(self) -> None:
        """Take up a run that was resumed at its last epoch, which trains no more but has a result to give."""
        if not self._has_begun and self._checkpoint and self.trainer.train_dataloader is not None:
            self._begin_on_the_loaders_batch()

    def _begin_on_the_loaders_batch(self) -> None:
        batches = list(islice(self.trainer.train_dataloader, 2))  # type: ignore[arg-type]
        if len(batches) != 1 or not isinstance(batches[0], Batch):
            raise InputError("Task needs every track at each stage, as one Batch. Give the Trainer batch.loader().")
        settings = replace(self._settings, **vars(batches[0].options))
        setup = Setup.read(batches[0].to_table(), settings, self._compute, self._sources, self.model.encoding)
        setup.check_can_fit()
        theta = self.model.theta.detach().to(setup.model.theta)
        self.begin(setup, setup.model.plain.layout.adopt(theta, setup.model.layout))
        self._has_begun = True
