"""A plain normal HMM through hmmlearn.

It has no gradient, so the clock is on its forward-backward pass, which is a little less work.
"""

from importlib.metadata import version

import numpy as np
from exchange import given, serve
from hmmlearn.hmm import GaussianHMM
from scipy.special import softmax


def model_of(weights: np.ndarray, log_initial: np.ndarray, intercepts: np.ndarray) -> GaussianHMM:
    """The weights [N, 3] multiply 1, x and x squared. "scaling" is the faster of hmmlearn's two recursions."""
    model = GaussianHMM(len(weights), covariance_type="diag", implementation="scaling")
    variance = -0.5 / weights[:, 2:]
    model.means_, model.covars_ = weights[:, 1:2] * variance, variance
    model.startprob_, model.transmat_ = np.exp(log_initial[0]), softmax(intercepts[0], 1)
    return model


def main() -> None:
    models = list(map(model_of, given("weights"), given("log_initial"), given("intercepts")))
    tracks = given("features")[..., 1]
    observations, lengths = tracks.reshape(-1, 1).copy(), [len(track) for track in tracks]

    def evaluate() -> list[float]:
        return [model.score_samples(observations, lengths)[0] for model in models]

    serve(f"hmmlearn {version('hmmlearn')}", evaluate, np.array(evaluate())[:, None])


if __name__ == "__main__":
    main()
