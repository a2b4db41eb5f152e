"""The functions that most users need."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from thmm_torch.analysis import leftovers, storage
from thmm_torch.analysis.fitted import FittedModel
from thmm_torch.analysis.job import Analysis
from thmm_torch.analysis.settings import Settings
from thmm_torch.analysis.setup import Setup
from thmm_torch.data.threshold import TRANSITIONS, Threshold
from thmm_torch.data.zone import Zone, as_threshold
from thmm_torch.errors import InputError
from thmm_torch.fitting.compute import Compute
from thmm_torch.fitting.job import run_with_bar
from thmm_torch.fitting.protocols import SearchSettings
from thmm_torch.inference.detection import DetectionSettings
from thmm_torch.model.families import Family
from thmm_torch.model.spec import ModelSpec
from thmm_torch.options import check_path, listed
from thmm_torch.reading.table import Source, read_table
from thmm_torch.result import Result
from thmm_torch.wording import joined


def fit(
    data: Source,
    *,
    streams: Mapping[str, str | Family | Mapping[str, Any]],
    track: str | None = None,
    animal: str | None = "auto",
    time: str | Sequence[str] | None = "auto",
    read: Mapping[str, Any] | None = None,
    states: int = 3,
    transitions: str = "~ 1",
    mixtures: int = 1,
    threshold: Threshold | Zone | Mapping[str, Any] | Sequence[Zone | Mapping[str, Any]] | None = None,
    slopes: str = "shared",
    initial: str = "shared",
    known_states: str | None = None,
    fixed: Mapping[str, Any] | None = None,
    forbidden: Sequence[str] = (),
    method: str = "global",
    starts: int = 100,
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
    device: str = "auto",
    kernel: str = "auto",
    precision: str = "float64",
    memory_gb: float = 1.0,
    progress: bool = True,
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
    callbacks: Any = None,
    logger: Any = None,
) -> Result:
    """Fit a threshold HMM, or a plain HMM if `threshold` is None. It needs no starting values.

    Args: The data
        data: A file's path or a DataFrame, with a row for each time step.
        streams: The observed columns and their families, such as `{"step": "gamma", "angle": "vonmises"}`.
            States are ordered by the mean of the first.
        track: The column that labels tracks. With None, all rows are one track.
        animal: The column that says whose each track is. "auto" takes one called animal. If there is none, each track
            label counts as an animal.
        time: The column, or the date and time of day, that orders rows and reveals gaps. "auto" looks for one by name,
            and None keeps the file's order.
        read: Options for reading the file, such as `{"dayfirst": True}`.

    Args: The model
        states: The number of behavioural states, from 1 to 8.
        transitions: A formula for covariates of the transitions, such as "~ depth + cosinor(hour(time), 24)".
            Smooths and random effects are written as in mgcv: `s(depth) + s(animal, bs="re")`.
        threshold: The `Threshold`, which names the exposure that switches between the baseline and disturbed regimes.
            Or a `Zone`, or a list with one for each kind of source, for a table that brings its sources.
        mixtures: Each animal has one of this many sets of transition intercepts, up to 8.
        slopes: Whether covariate slopes are "shared" by the regimes or differ by "regime".
        initial: Whether the first state's distribution is "shared", differs by "regime", or is "stationary".
        known_states: A column that gives the state, from 1, on rows where it is known.
        fixed: Parameters to hold, such as `{"step.mean.1": 0.5, "1>2.depth": 0, "initial": [1, 0, 0]}`.
        forbidden: Transitions that cannot happen, such as `["1>3"]`.

    Args: The test
        test: "lr" is a Monte Carlo likelihood ratio test, "score" is quicker but weaker, and "none" gives only
            estimates. "auto" is "lr", but "none" with `method="paper"`.
        null: What the test compares the data with. "source" re-times the sources, "decoy" moves fixed ones, "shift"
            moves the exposure in time against the real behaviour, "trial" exchanges it between trials, and "model"
            simulates from the HMM. "auto" takes the first of "source", "shift", "trial" and "model" that the design
            allows, but puts "trial" before "shift" for a source that follows the animals.
        sources: The sources behind the distances, for a table that does not bring them from `prepare`. Give them as
            `prepare` takes them, or as its options, such as `{"sources": "roads.gpkg", "crs": "EPSG:25833"}`.
        alpha: The test's level, which is the chance of detecting any threshold that is not there.
        replicates: The most data sets that the test draws for each hypothesis.

    Args: The search
        method: "global" searches each threshold's whole range, and "paper" follows the published protocol.
        starts: The number of sets of starting values, which are fitted at once.
        seed: On one kind of CPU, the same seed gives the same result.
        ladder: The rising sharpnesses through which the search turns a soft threshold into a step. It always ends at
            500, and by default it is the method's.
        separation: The least change in some state's persistence between the regimes, at the mean covariates. By
            default it is 0.15 with `method="paper"`, and else 0.
        prior_precision: The precision of a normal prior on all working parameters but the thresholds.
        log_beta_start: With `method="paper"`, each group's mean and standard deviation for the starting values of log
            beta0, where beta0 is the inverse of the scaled threshold.
        max_steps: The most evaluations of a start in any one stage.

    Args: The machine and the output
        device: "auto" takes a CUDA GPU that torch and Triton can use, and else the CPU. Or name one, such as "cpu",
            "cuda:1" or "mps".
        kernel: "auto" takes the compiled kernel, and "torch" takes the far slower definition.
        precision: "float64", or "mixed" for a float32 search that is finished in float64.
        memory_gb: The memory within which each batch of fits must stay.
        progress: Whether to show a progress bar.
        out: A folder for the saved fit, its report, TensorBoard events and checkpoints. An interrupted fit with the
            same `out` resumes. With None, nothing is written.
        overwrite: Whether to replace a result that `out` already holds.
        callbacks: Lightning callbacks, such as `EarlyStopping`, for which each stage of the fit is an epoch.
        logger: A Lightning logger or a list of them, beside the TensorBoard events in `out`.

    Returns:
        A `Result`. Start with its `summary()`.

    Raises:
        InputError: If the data or the settings cannot be used.

    Examples:
        >>> near = thmm.Threshold("distance_km", disturbed="below")
        >>> result = thmm.fit("tracks.csv", track="ID", streams={"step": "gamma"}, states=2, threshold=near)

    References:
        Dupont, Marcoux, Hussey, Dawson and Auger-Méthé. Estimating the distance at which narwhal respond to
        disturbance: a penalised threshold hidden Markov model.
    """
    model = ModelSpec(
        streams,  # type: ignore[arg-type]
        states,
        transitions,
        threshold,  # type: ignore[arg-type]
        slopes,
        initial,
        known_states,
        fixed or {},
        forbidden,
        mixtures,
    )
    search = SearchSettings(method, starts, ladder, separation, prior_precision, log_beta_start, max_steps)
    detection = DetectionSettings(search.protocol.test if str(test) == "auto" else test, alpha, replicates, null)
    settings = Settings(model, search, detection, track, time, read or {}, seed, animal)
    folder = None if out is None else check_path("out", out)
    if folder and not storage.is_unfinished(folder):
        storage.check_free(folder, overwrite)
    setup = Setup.read(data, settings, Compute(str(device), kernel, precision, memory_gb), sources)
    setup.check_can_fit()

    if folder is None and callbacks is None and logger is None:
        return Result(FittedModel(setup, run_with_bar(Analysis(setup), progress).findings_so_far()))

    # Lightning takes seconds to import, which only a fit that uses it should cost.
    from thmm_torch.training import driver

    if folder is None:
        return driver.train(setup, folder, progress, callbacks, logger)
    with leftovers.working_in(folder):
        saved = storage.unfinished_fit(folder, setup)
        if saved:
            result = Result(saved)
        else:
            storage.check_free(folder, overwrite)
            result = driver.train(setup, folder, progress, callbacks, logger)
            result.save(folder, overwrite=overwrite)
        driver.forget_checkpoints(folder)
        result.report(folder / "report.html")
    return result


def load(folder: str | os.PathLike, *, device: str = "auto") -> Result:
    """Open a fit that `Result.save` or `thmm fit` wrote, in this release or an earlier one.

    Args:
        folder: The folder that holds `result.json`.
        device: The device to compute on, as in `fit`.

    Returns:
        The `Result`, with its data and any bootstrap.

    Examples:
        >>> thmm.load("runs/my_study").thresholds
    """
    return Result(storage.load(check_path("folder", folder), Compute(str(device))))


def compare_states(data: Source, states: Iterable[int] = (1, 2, 3, 4), **options: Any) -> pd.DataFrame:
    """Fit several numbers of states, and give the AIC and BIC of each.

    One state has no transitions, so it is fitted without whatever concerns them, and its row says so.

    Args:
        data: A file's path or a DataFrame, as in `fit`.
        states: The numbers of states to try.
        **options: Any options of `fit` except `out`.

    Returns:
        A table of `states`, `log_likelihood`, `parameters`, `aic`, `bic` and `warnings`.

    Examples:
        >>> thmm.compare_states("tracks.csv", [2, 3], track="ID", streams={"step": "gamma"})
    """
    counts = list(listed(states)) if isinstance(listed(states), Iterable) else []
    if options.get("out") is not None or not counts:
        raise InputError("compare_states takes a list of states, and no out: fit and save the number that you choose.")
    table = read_table(data, options.get("read"))
    rows = []
    for count in counts:
        usable, left_out = _for_one_state(options) if count == 1 else (options, [])
        if usable.get("threshold") is None:
            usable = {name: value for name, value in usable.items() if name != "sources" or count > 1}
        result = fit(data if usable.get("threshold") else table, states=count, **usable)
        warnings = [f"One state has no transitions, so this row is without {joined(left_out)}."] if left_out else []
        numbers = [result.log_likelihood, result.parameter_count, result.aic, result.bic]
        rows.append([result.settings.model.states, *numbers, " ".join(warnings + result.warnings)])
    return pd.DataFrame(rows, columns=["states", "log_likelihood", "parameters", "aic", "bic", "warnings"])


def _for_one_state(options: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Split the options into those that one state can have, and the names of the others that were set."""
    unset = {"forbidden": (), "mixtures": 1, "transitions": "~ 1", "slopes": "shared", "initial": "shared"}
    usable = {name: value for name, value in options.items() if name not in unset}
    left_out = [name for name, usual in unset.items() if (options.get(name) or usual) != usual]
    threshold = options.get("threshold") and as_threshold(options["threshold"])
    if threshold and threshold.affects_transitions:
        affects = [name for name in threshold.affects if name != TRANSITIONS]
        usable["threshold"] = threshold.affecting(affects) if affects else None
        left_out.append("the threshold's effect on them" if affects else "the threshold")
    return usable, left_out
