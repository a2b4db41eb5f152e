"""A fit's main figures by name, for loggers and sweeps."""

from collections.abc import Mapping
from typing import Any

from thmm_torch.analysis.fitted import FittedModel

OF_THE_FIT = ("log_likelihood", "gain", "aic", "bic", "seconds")
OF_A_GROUP = {"threshold": "estimate", "lower": "lower", "upper": "upper", "p_value": "p_value"}  # to their columns


def result_metrics(fit: FittedModel) -> dict[str, float]:
    """Give each figure, or NaN where the fit has none. Thresholds and their limits are in the user's units."""
    findings = fit.findings
    values = {
        "log_likelihood": findings.final.log_likelihood,
        "gain": findings.final.log_likelihood - findings.plain.log_likelihood,
        "aic": fit.aic,
        "bic": fit.bic,
        "seconds": findings.run["seconds"],
    }
    for row in findings.thresholds.to_dict("records"):
        values |= {f"{name}/{row['group']}": row[column] for name, column in OF_A_GROUP.items()}
    return {name: float(value) for name, value in values.items()}


def write_hparams(writer: Any, options: Mapping[str, Any], metrics: Mapping[str, float], step: int = 0) -> None:
    """Write a run's entry in TensorBoard's hparams view, with a `SummaryWriter`.

    Torch's own way also fixes the columns of all runs from the first. Without that, TensorBoard takes every run's, and
    shows first the options that differ.
    """
    from torch.utils.tensorboard.summary import hparams  # slow to import

    for name, value in metrics.items():
        writer.add_scalar(name, value, step)
    _, start, end = hparams(dict(options), dict(metrics))
    writer.file_writer.add_summary(start, step)
    writer.file_writer.add_summary(end, step)
