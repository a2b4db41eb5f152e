"""The Python that repeats a fit."""

from typing import Any

from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.analysis.surroundings import SOURCES
from thmm_torch.reading.options import ReadOptions

IN_MEMORY = "the DataFrame"


def fit_call(fit: FittedModel) -> str:
    """Write a script with every setting that has a value, so that it outlasts a change of defaults."""
    plain = fit.settings.to_plain()
    model = plain["model"]
    usual_reading = ReadOptions()
    model["streams"] = {name: _family(family) for name, family in model["streams"].items()}
    threshold = model["threshold"]
    model["threshold"] = list(map(_given, threshold)) if fit.zones else threshold and _given(threshold)
    read = {name: value for name, value in _given(plain["read"]).items() if value != getattr(usual_reading, name, None)}
    options = _given({"track": plain["track"], "read": read}) | {
        name: plain[name] for name in ("animal", "time")
    }  # None is a choice too
    options |= _given(model | plain["search"] | plain["detection"])
    options |= {"seed": plain["seed"], "precision": fit.findings.run["precision"]}
    source = fit.findings.run["data"]
    lines = ["data,  # the DataFrame that was fitted" if source == IN_MEMORY else f"{source!r},"]
    lines += [f"{name}={value!r}," for name, value in options.items()]
    lines += _sources(fit)
    return "\n    ".join(["import thmm_torch as thmm\n\nresult = thmm.fit(", *lines]) + "\n)"


def _sources(fit: FittedModel) -> list[str]:
    if "sources" not in fit.findings.run and fit.surroundings:  # it was not recorded before format 4
        return [f"# If the table does not bring its sources, add sources={SOURCES!r}, from the saved fit."]
    given = fit.findings.run.get("sources")
    if given is True:
        return [f"sources=sources,  # those that were given, or the saved fit's {SOURCES}"]
    return [f"sources={given!r},"] if given else []


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value not in (None, [], {})}


def _family(described: dict[str, Any]) -> str | dict[str, Any]:
    given = _given(described)
    return given if len(given) > 1 else given["family"]
