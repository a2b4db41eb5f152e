"""Random inputs for the kernels, and the likelihood as a plain sum over all paths."""

from itertools import product

import numpy as np
import torch
from scipy.special import log_expit, log_softmax, logsumexp

from thmm_torch.data.tracks import Tracks
from thmm_torch.kernels.contract import Controls, Series, Terms


def random_case(
    seed, lengths=(1, 4, 2, 5), states=3, features=2, covariates=1, groups=2, slope_sets=1, precomputed=False, fits=11
):
    """Ragged tracks with gaps, three samples, a dropped track, shut gates and a group switched off."""
    rng = np.random.default_rng(seed)
    rows, regimes, samples = sum(lengths), 2 if groups else 1, 3

    def normal(*shape):
        return torch.from_numpy(rng.normal(size=shape))

    series = Series(
        Tracks.of_lengths(list(lengths)),
        normal(samples, rows, features) * torch.from_numpy(rng.random((samples, rows, 1)) > 0.2),
        normal(rows, covariates),
        torch.from_numpy(rng.random(rows)),
        torch.from_numpy(rng.integers(-1, max(groups, 0), rows)),
        torch.from_numpy(rng.integers(0, 3, (samples, len(lengths))).astype(float)),
    )
    terms = Terms(
        normal(fits, states, features),
        normal(fits, regimes, states).log_softmax(-1),
        normal(fits, regimes, states, states),
        normal(fits, slope_sets, covariates, states, states),
        normal(fits, groups).exp() * 2,
        normal(fits, rows if precomputed else 0, states),
    )
    controls = Controls(
        torch.from_numpy(rng.integers(0, samples, fits)),
        torch.from_numpy(rng.choice([1.0, 8.0, 500.0], fits)),
        torch.from_numpy(rng.choice([-np.inf, 0.3, np.inf], (fits, groups), p=[0.6, 0.3, 0.1])),
    )
    return series, terms, controls


def path_log_probabilities(series, terms, controls, fit, track):
    """Every state path of one track, with the log of its joint probability with the data."""
    weights, log_initial, intercepts, slopes, beta, extra = (tensor[fit].numpy() for tensor in terms)
    rows = range(series.tracks.starts[track], series.tracks.starts[track + 1])
    features = series.features[controls.sample[fit] % len(series.features)].numpy()
    steps = []
    for t in rows:
        group, exposure = int(series.group[t]), float(series.exposure[t])
        log_shares = [0.0]
        if len(beta) and group >= 0 and exposure > controls.floor[fit, group]:
            logit = float(controls.sharpness[fit]) * (beta[group] * exposure - 1)
            log_shares = [log_expit(-logit), log_expit(logit)]
        options = []
        for regime, log_share in enumerate(log_shares):
            logits = intercepts[regime] + np.tensordot(series.covariates[t].numpy(), slopes[regime % len(slopes)], 1)
            np.fill_diagonal(logits, 0)
            options.append(log_share + (log_initial[regime][None] if t == rows[0] else log_softmax(logits, 1)))
        steps.append(logsumexp(options, 0) + weights @ features[t] + (extra[t] if len(extra) else 0))
    paths = list(product(range(len(weights)), repeat=len(rows)))
    values = [sum(step[i, j] for step, i, j in zip(steps, (0, *path), path, strict=False)) for path in paths]
    return np.array(paths), np.array(values)


def sum_over_paths(series, terms, controls):
    values = torch.zeros(len(terms.weights), dtype=torch.float64)
    for fit, track in product(range(len(values)), range(len(series.tracks))):
        weight = series.track_weights[controls.sample[fit] % len(series.track_weights), track]
        values[fit] += weight * logsumexp(path_log_probabilities(series, terms, controls, fit, track)[1])
    return values
