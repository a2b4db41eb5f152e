"""The figures printed in Dupont et al., as text, by cell. They are shown beside ours and used for nothing else."""

_LENGTHS = (1000, 3000, 5000, 10000)


def _by_length(scenario: str, values: str) -> dict[str, str]:
    return {f"{scenario}-{rows}": value for rows, value in zip(_LENGTHS, values.split(), strict=True)}


def _one_group(values: dict[str, str]) -> dict[tuple[str, str], str]:
    return {(cell, "all"): value for cell, value in values.items()}


# By cell and group. The text says that the lasso "always" detects 1.a at lengths "larger than 3,000".
LASSO_DETECTION = _one_group(_by_length("1b", "0.20 0.02 0.00 0.00") | {"1a-5000": "1.00", "1a-10000": "1.00"})
LASSO_DETECTION |= _one_group({"rare": "0.50", "rare_90": "0.58", "rare_93": "0.67"})
LASSO_DETECTION |= {("2a", "1"): "1.00", ("2a", "2"): "1.00", ("2b", "1"): "1.00", ("2b", "2"): "0.02"}
LASSO_DETECTION |= {("2c", "1"): "0.06", ("2c", "2"): "0.15"}
BLRT_DETECTION = _one_group(_by_length("1b", "0.10 0.13 0.07 0.03"))
BLRT_DETECTION |= {("2a", "1"): "1.00, jointly", ("2a", "2"): "1.00, jointly", ("2b", "1"): "0.70", ("2b", "2"): "0.48"}
BLRT_DETECTION |= {("2c", "1"): "0.10", ("2c", "2"): "0.03"}

BETA0_BIAS = _by_length("1a", "0.54 -0.02 -0.004 -0.003")
BETA0_SPREAD = _by_length("1a", "3.0 0.10 0.026 0.008")

EMISSION_BIAS = {
    "y.mean.1": _by_length("1b", "-0.010 0 0.002 0") | _by_length("1a", "0.009 0 0.002 -0.002"),
    "y.mean.2": _by_length("1b", "-0.006 0.01 0.004 0") | _by_length("1a", "0.109 0.02 0.015 0.005"),
    "y.mean.3": _by_length("1b", "0.053 0.01 0.001 0.005") | _by_length("1a", "-0.023 -0.012 0.012 0"),
    "y.shape.1": _by_length("1b", "-0.001 -0.007 -0.01 -0.003") | _by_length("1a", "-0.023 -0.012 -0.011 -0.04"),
    "y.shape.2": _by_length("1b", "0.21 0.079 0.087 0.006") | _by_length("1a", "0.17 0.04 0.032 0.038"),
    "y.shape.3": _by_length("1b", "0.26 0.103 0.047 0.006") | _by_length("1a", "0.23 0.17 0.069 0"),
}

# The first and third quartiles, in minutes, of what the paper calls a single model run.
LASSO_MINUTES = _by_length("1b", "2.6-3.1 3.2-4.8 6.2-9.4 10.2-12.7") | {
    "2a": "3-3.7",
    "2b": "2.9-3.1",
    "2c": "2.3-3.1",
}
BLRT_MINUTES = _by_length("1b", "3.2-3.3 6.4-7.3 10.4-11.1 20.7-22.9")
BLRT_MINUTES |= {"2a": "15.8-17.6", "2b": "16.2-21.4", "2c": "16.4-22.3"}
