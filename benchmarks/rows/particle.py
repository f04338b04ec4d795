"""One estimate of the log likelihood by the bootstrap filter, resampling when the ESS falls under half."""

import numpy as np

from benchmarks.rows.brownian import VALUES, exact, log_likelihood, measurements

CASES = 1000, 10_000


def ours(particles):
    function = log_likelihood(proposal="bootstrap", particles=particles)
    yield lambda seed: function(VALUES, seed=seed)


def peer(particles):
    import jax
    import smcx

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def estimate(seed, mu, sigma, tau, data):
        return smcx.bootstrap_filter(
            jax.random.key(seed),
            lambda key, count: mu + sigma * jax.random.normal(key, (count, 1)),
            lambda key, state: state + mu + sigma * jax.random.normal(key, (1,)),
            lambda value, state: jax.scipy.stats.norm.logpdf(value[0], state[0], tau),
            data,
            particles,
            store_history=False,
        ).marginal_loglik

    data = jax.numpy.asarray(measurements())
    yield lambda seed: float(estimate(seed, *VALUES.values(), data))


def judge(ours, peer):
    errors = (np.sqrt(np.mean((np.array(each) - exact(**VALUES)) ** 2)) for each in (ours, peer))
    return dict(zip(("rms_error", "peer_rms_error"), errors, strict=True))
