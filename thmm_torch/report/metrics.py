"""A fit's main figures by name, for loggers and sweeps."""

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
