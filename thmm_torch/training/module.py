"""The LightningModule that both `Task` and `fit` run."""

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule

from thmm_torch.analysis.fingerprint import fingerprint
from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.analysis.job import Analysis, SavedParts
from thmm_torch.analysis.setup import Setup
from thmm_torch.errors import InputError
from thmm_torch.model.penalties import LOG_BETA
from thmm_torch.model.thmm import THMM
from thmm_torch.result import Result
from thmm_torch.training import board


class _StageOptimiser(torch.optim.Optimizer):
    """Runs a stage as one step. Lightning counts an optimiser's steps, and saves no checkpoint until they move on."""

    def step(self, closure: Callable[[], Any]) -> None:  # type: ignore[override]
        closure()


class AnalysisModule(LightningModule):
    """Takes an `Analysis` one step an epoch, logs each, and keeps its fits in `model`.

    Attributes:
        model: It holds the starts as they stand, best first.
        stage: The name of the stage that last ran, such as "qREML".
        part: Whether that was of the "search", the "test" or the "place" test. It is None after the last stage.
    """

    def __init__(self, model: THMM) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model = model
        self.stage = ""
        self.part: str | None = None
        self.analysis: Analysis | None = None
        self._result: Result | None = None
        self._fingerprint = ""
        self._checkpoint: dict[str, Any] = {}  # one that waits for its data

    def begin(self, setup: Setup, plain_starts: torch.Tensor | None = None, saved: SavedParts | None = None) -> None:
        """Set up the work. It goes on from any checkpoint that the Trainer loaded, or else from an earlier run."""
        earlier = self._state()
        if earlier and earlier["fingerprint"] != fingerprint(setup):
            raise InputError(
                "The run that is being resumed had other data, options or number of fits. Use the same ones, or "
                "start afresh with a new Task and no ckpt_path."
            )
        self.analysis = Analysis(setup, plain_starts, earlier.get("parts", saved))
        self.analysis.seconds = earlier.get("seconds", 0.0)
        self._fingerprint = fingerprint(setup)
        self._checkpoint = {}
        self._result = None

    def _state(self) -> dict[str, Any]:
        """Give what a checkpoint must hold for the work to go on, which is nothing before it has begun."""
        if self._checkpoint or self.analysis is None:
            return self._checkpoint
        return {"parts": self.analysis.state_dict(), "fingerprint": self._fingerprint, "seconds": self.analysis.seconds}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return _StageOptimiser([self.model.theta], {})

    def training_step(self, batch: Any, batch_idx: int) -> None:
        self.optimizers().step(self._run_stage)  # type: ignore[union-attr]

    def _run_stage(self) -> None:
        analysis = self.analysis
        assert analysis is not None
        if not analysis.done:  # min_epochs may ask for more epochs than there are stages
            self.stage = analysis.activity
            self.part = analysis.part
            analysis.step()
            self._result = None
            self._hold_fits(analysis)
            board.log_stage(self.trainer.loggers, analysis, self.part, self.stage, self.current_epoch)
            if analysis.done:
                board.log_result(self.trainer.loggers, self.result(), self.current_epoch)
        metrics = board.metrics(analysis)
        shown = {name: metrics.pop(name) for name in board.IN_PROGRESS_BAR if name in metrics}
        self.log_dict(shown, on_step=False, on_epoch=True, batch_size=1, prog_bar=True)
        self.log_dict(metrics, on_step=False, on_epoch=True, batch_size=1)
        if analysis.done:
            self.trainer.should_stop = True

    @torch.no_grad()
    def _hold_fits(self, analysis: Analysis) -> None:
        """Copy the best fits into the module. A group that is off gets a log beta of minus infinity."""
        fits = analysis.ranked_fits()
        if self.model.groups:
            fits = fits.with_blocks({LOG_BETA: fits.log_beta.masked_fill(~fits.on, -torch.inf)})
        rows = torch.arange(len(self.model.theta), device=fits.theta.device) % len(fits)
        self.model.theta.copy_(fits.theta[rows])
        self.model.effects.copy_(fits.effects[rows])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self._state())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "parts" not in checkpoint:
            raise InputError("This checkpoint holds no stage of a thmm.Task. Give one that a Task's Trainer saved.")
        self._checkpoint = {key: checkpoint[key] for key in ("parts", "fingerprint", "seconds")}

    def __getstate__(self) -> dict[str, Any]:
        """Make a saved or copied module like one that has loaded a checkpoint, with no data or compiled kernels."""
        return super().__getstate__() | {"_checkpoint": self._state(), "analysis": None, "_result": None}

    def result(self) -> Result:
        """Give the `Result`, as `fit` does.

        If the Trainer stopped during the search, the result is of the starts as they stood, and its first warning says
        so. A test that was cut short is finished first, since a part of one gives no p-value.

        Raises:
            InputError: If the Trainer has not run, or stopped before any threshold was fitted.
        """
        if self.analysis is None:
            raise InputError(
                "This Task has seen no data. First call trainer.fit(task, batch.loader()), with any ckpt_path."
            )
        if self._result is None:
            self._result = Result(FittedModel(self.analysis.setup, self.analysis.findings_so_far()))
            if self.analysis.done:
                self._hold_fits(self.analysis)
        return self._result
