"""The speed benchmark: `python -m experiments.benchmark --help`."""
