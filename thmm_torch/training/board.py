"""What a fit logs. Every logger gets the scalars and hparams, and TensorBoard gets text, histograms and images too."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from thmm_torch.analysis.job import Analysis
from thmm_torch.errors import InputError
from thmm_torch.fitting import stages
from thmm_torch.fitting.search import Search
from thmm_torch.inference.detection import Detection
from thmm_torch.inference.nulls.base import JOINT
from thmm_torch.report import plots
from thmm_torch.report.metrics import result_metrics, write_hparams
from thmm_torch.result import Result

IN_PROGRESS_BAR = ("gain/best", "gate/b")
_BINS = 30  # as many as TensorBoard draws
_NOT_HPARAMS = ("read", "track", "time", "animal")


def metrics(analysis: Analysis) -> dict[str, float]:
    """Give the scalars. The search's stay on during the tests, since a callback may be monitoring one."""
    values = analysis.search.metrics()
    for name, test in (("test", analysis.test), ("place", analysis.place)):
        if test and test.drawn.any():
            values |= {key.replace("test", name, 1): value for key, value in test.metrics().items()}
    return values


def log_stage(loggers: Sequence[Logger], analysis: Analysis, part: str | None, stage: str, step: int) -> None:
    """Log the name of a stage of this part of the analysis, and the histograms that it changed."""
    for board in _boards(loggers):
        board.experiment.add_text("stage", stage, step)
        for tag, values in _distributions(analysis, part):
            # Rounded, since NumPy cannot cut into bins a range that is only a few last bits wide.
            with np.errstate(over="ignore"):
                rounded = values.astype(np.float32)
            finite = rounded[np.isfinite(rounded)]
            if len(finite):
                board.experiment.add_histogram(tag, finite, step, bins=_BINS)


def _boards(loggers: Sequence[Logger]) -> list[TensorBoardLogger]:
    return [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]


def _distributions(analysis: Analysis, part: str | None) -> Iterator[tuple[str, np.ndarray]]:
    if part == "search":
        yield from _over_starts(analysis.search)
    for name, test in (("test", analysis.test), ("place", analysis.place)):
        if test and part == name:
            yield from _of_draws(name, test)


def _over_starts(search: Search) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the gain, thresholds and lambda over the starts.

    The last two are of the starts whose gate opens, since the others' run off without end.
    """
    fits = search.fits
    if fits.on.shape[1] < search.problem.model.groups:  # still the plain HMM's starts
        return
    yield "starts/gain", (fits.log_likelihood - search.plain_fits.log_likelihood).cpu().numpy()
    if not search.problem.model.groups:
        return
    opens = stages.opens(search.problem, fits).cpu().numpy()
    thresholds = search.problem.user_thresholds(fits.log_beta.cpu().numpy())
    for g, group in enumerate(search.problem.model.group_names):
        yield f"starts/threshold/{group}", thresholds[opens[:, g], g]
    yield "starts/log10_lambda", fits.lasso_weight.log10().cpu().numpy()[opens.any(1)]


def _of_draws(name: str, test: Detection) -> Iterator[tuple[str, np.ndarray]]:
    for null, draws in zip(test.nulls, test.draws[0], strict=True):
        is_joint = null.hypothesis == JOINT
        yield f"{name}/draws" if is_joint else f"{name}/draws/{test.problem.model.group_names[null.hypothesis]}", draws


def log_result(loggers: Sequence[Logger], result: Result, step: int) -> None:
    """Log the hparams with the figures that they led to, and the images."""
    chosen = _hyperparameters(result)
    figures = {f"result/{name}": value for name, value in result_metrics(result.view).items() if np.isfinite(value)}
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):
            write_hparams(logger.experiment, chosen, figures, step)
            for tag, figure in _figures(result).items():
                logger.experiment.add_image(tag, _pixels(figure), step, dataformats="HWC")
        else:
            logger.log_hyperparams(chosen)
            logger.log_metrics(figures, step)


def _hyperparameters(result: Result) -> dict[str, Any]:
    """Give the size of the data and every option, with the method's defaults filled in."""
    search = result.settings.search
    plain = result.settings.to_plain()
    options: dict[str, Any] = {"rows": result.rows, "tracks": result.tracks}
    for part in ("model", "search", "detection"):
        options |= plain.pop(part)
    options |= {name: value for name, value in plain.items() if name not in _NOT_HPARAMS}
    options["streams"] = ", ".join(f"{name}: {family['family']}" for name, family in options["streams"].items())
    options["ladder"] = list(search.rungs)
    options["separation"] = search.least_separation
    if isinstance(options["threshold"], Mapping):
        options |= {f"threshold.{name}": value for name, value in options.pop("threshold").items()}
    return {name: value if isinstance(value, int | float) else str(value) for name, value in options.items()}


def _figures(result: Result) -> dict[str, Figure]:
    """Draw those that this fit has. A plain HMM has no profile, for instance, and a zone no curve of the gate."""
    # With the paper's method the curve is empty, and too slow to work out here, so this shows the optima alone.
    profile = partial(plots.profile, curve=result.view.findings.profile)
    drawings: dict[str, Callable[[Result], Figure]] = {"profile": profile, "gate": plots.dose_response}
    drawings["radius"] = plots.radius
    figures = {}
    for tag, draw in drawings.items():
        with suppress(InputError):
            figures[tag] = draw(result)
    return figures


def _pixels(figure: Figure) -> np.ndarray:
    """Draw a figure as pixels [height, width, 3]."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
