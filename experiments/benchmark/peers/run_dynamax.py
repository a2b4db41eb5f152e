"""The threshold HMM through dynamax's filter: jit, vmap over tracks and fits, float64."""

from collections.abc import Callable
from importlib.metadata import version
from timeit import repeat

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.hidden_markov_model.inference import hmm_filter
from exchange import given, serve

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")

Arrays = tuple[jax.Array, ...]


def track_value(terms: Arrays, sharpness: jax.Array, track: Arrays) -> jax.Array:
    weights, log_initial, intercepts, slopes, beta = terms
    features, covariates, exposure, group = track
    nu = jnp.where(group >= 0, jax.nn.sigmoid(sharpness * (beta[group] * exposure - 1)), 0)
    logits = intercepts[:, None]  # [regimes, 1, N, N]: without covariates, the softmax is taken once
    if covariates.shape[1]:
        logits = logits + jnp.einsum("tc,cij->tij", covariates, slopes[0])
    baseline, disturbed = jax.nn.softmax(logits * (1 - jnp.eye(len(weights))))
    # dynamax's matrix t leads out of row t.
    moves = jnp.roll(baseline + nu[:, None, None] * (disturbed - baseline), -1, 0)
    initial = jnp.stack([1 - nu[0], nu[0]]) @ jnp.exp(log_initial)
    return hmm_filter(initial, moves, features @ weights.T).marginal_loglik


def fit_value(terms: Arrays, sharpness: jax.Array, data: Arrays) -> jax.Array:
    return jax.vmap(track_value, (None, None, 0))(terms, sharpness, data).sum()


def main() -> None:
    terms = tuple(jnp.asarray(given(name)) for name in ("weights", "log_initial", "intercepts", "slopes", "beta"))
    terms = tuple(term if term.size else None for term in terms)  # `lax.map` cannot batch an empty array
    data = tuple(jnp.asarray(given(name)) for name in ("features", "covariates", "exposure"))
    data, sharpness = (*data, jnp.asarray(given("group"), int)), jnp.asarray(given("sharpness"))

    def evaluator(batch: int) -> Callable[[], tuple[jax.Array, Arrays]]:
        @jax.jit
        def run(terms: Arrays, sharpness: jax.Array, data: Arrays) -> tuple[jax.Array, Arrays]:
            one_fit = jax.value_and_grad(fit_value)
            return jax.lax.map(lambda fit: one_fit(*fit, data), (terms, sharpness), batch_size=batch)

        return lambda: jax.block_until_ready(run(terms, sharpness, data))

    # Mapping over a few fits at a time can suit the caches better than all at once, so dynamax gets its best.
    ways = {batch: evaluator(batch) for batch in {1, 8, len(sharpness)}}
    best = min(ways, key=lambda batch: min(repeat(ways[batch], number=1, repeat=3)))
    value, gradient = ways[best]()
    result = np.column_stack([value, *(part.reshape(len(value), -1) for part in jax.tree.leaves(gradient))])
    serve(f"dynamax {version('dynamax')}, JAX {jax.__version__}, vmap over {best}", ways[best], result)


if __name__ == "__main__":
    main()
