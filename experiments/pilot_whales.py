"""The pilot whales of Isojunno et al. (2017) with one to four mixtures, beside momentuHMM's vignette."""

import argparse
from pathlib import Path

import thmm_torch as thmm

STREAMS = {
    "dive_dur": "weibull",
    "dive_depth": "gamma",
    "GR_speed2": "gamma",
    "dive_pitchvar2": "beta",
    "breath_headchange": "vonmises",
    "GR_size": "poisson",
    **dict.fromkeys(("GR_tight", "dive_CS_pres", "dive_SS_pres", "presurf", "postsurf"), "bernoulli"),
}
PUBLISHED_AIC = {1: 37164.80, 2: 37132.58, 3: 37086.29, 4: 37098.24}


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.pilot_whales", description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--mixtures", nargs="+", type=int, choices=PUBLISHED_AIC, default=list(PUBLISHED_AIC))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options = parser.parse_args()
    print("| Mixtures | Seed | Log-likelihood | AIC | Published AIC | Seconds |\n|---|---|---|---|---|---|")
    for mixtures in options.mixtures:
        for seed in options.seeds:
            model = {"streams": STREAMS, "states": 4, "initial": "stationary", "mixtures": mixtures}
            result = thmm.fit(options.data, track="ID", **model, seed=seed, progress=False)
            figures = (f"{value:.2f}" for value in (result.log_likelihood, result.aic, PUBLISHED_AIC[mixtures]))
            print(f"| {mixtures} | {seed} | {' | '.join(figures)} | {result.run['seconds']} |", flush=True)


if __name__ == "__main__":
    main()
