"""Wild reindeer and public roads: with and without season, hour and animal terms, and with each kind of response."""

import argparse
from dataclasses import replace
from pathlib import Path

import thmm_torch as thmm
from experiments.calibration.real_tracks import REINDEER

SEASON, ANIMAL, HOUR = 's(day_of_year(time), bs="cc")', 's(animal, bs="re")', 's(hour(time), bs="cc", k=6)'
ROADS = REINDEER["threshold"]
ADJUSTED = {
    "transitions": f"~ {SEASON} + {ANIMAL}",
    "streams": {"step_km": thmm.Gamma(formulas={"mean": f"~ {HOUR}"}), "angle": "vonmises"},
}
KINDS = {
    "gradual": {"threshold": replace(ROADS, shape="gradual")},
    "by_animal": {"threshold": replace(ROADS, by_animal=True)},
    "lingers": {"threshold": replace(ROADS, lingers=True)},
    "affects": {"threshold": replace(ROADS, affects=["transitions", "step_km"])},
}
MODELS = {
    "plain": {},
    "all_in_transitions": {"transitions": f"~ {SEASON} + {HOUR} + {ANIMAL}"},
    "adjusted": ADJUSTED,
    **KINDS,
    **{f"adjusted_{name}": ADJUSTED | kind for name, kind in KINDS.items()},
}


def describe(name: str, result: thmm.Result) -> None:
    print(
        f"\n== {name}: {result.run['seconds']} s, AIC {result.aic:.1f}\n{result.summary()}\n{result.tests}", flush=True
    )


def draw(result: thmm.Result, folder: Path) -> None:
    result.name_states(["slow", "fast"])
    figures = {
        "profile": thmm.plots.profile(result),
        "null": thmm.plots.null_distribution(result),
        "hour": thmm.plots.smooths(result, "s(hour(time))"),
        "season": thmm.plots.smooths(result, "s(day_of_year(time))"),
        "map": thmm.plots.tracks(result, result.data["ID"].iloc[0]),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"reindeer-{name}.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.reindeer", description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--out", type=Path, default=Path("runs/reindeer"))
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="draw those of the adjusted model there")
    options = parser.parse_args()
    for name in options.models:
        if not ((folder := options.out / name) / "result.json").exists():
            thmm.fit(options.data, **REINDEER | MODELS[name], progress=False).save(folder)
        describe(name, result := thmm.load(folder))
        if options.figures and name == "adjusted":
            draw(result, options.figures)


if __name__ == "__main__":
    main()
