"""The score from 500 particles. The speedup is of the time multiplied by the mean squared error.

Ours has the bridge proposal. The default one is exact for a linear model, and so would have no error to multiply by.
"""

import numpy as np

from benchmarks.rows.brownian import TIMES, VALUES, exact, log_likelihood, measurements

PARTICLES = 500


def ours(proposal="bridge"):
    function = log_likelihood(proposal=proposal, particles=PARTICLES)
    yield lambda seed: list(function.with_score(VALUES, seed=seed)[1].values())


def peer():
    import jax

    jax.config.update("jax_enable_x64", True)
    import pandas as pd
    import pypomp

    def rinit(theta_, key, covars, t0):
        return {"x": 0.0 * theta_["mu"]}

    def rproc(X_, theta_, key, covars, t, dt):
        return {"x": X_["x"] + theta_["mu"] + theta_["sigma"] * jax.random.normal(key)}

    def dmeas(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.norm.logpdf(Y_["y"], X_["x"], theta_["tau"])

    data, theta = pd.DataFrame({"y": measurements()}, TIMES), pypomp.PompParameters(VALUES)
    model = pypomp.Pomp(ys=data, theta=theta, statenames=["x"], t0=0.0, rinit=rinit, rproc=rproc, dmeas=dmeas, nstep=1)
    struct = model.to_struct()
    point = jax.numpy.array([[VALUES[name] for name in struct.param_names]])

    @jax.jit
    @jax.grad
    def score(point, seed):
        return -pypomp.functional.mop(struct, point, PARTICLES, 1.0, jax.random.key(seed)[None])[0]

    order = [list(struct.param_names).index(name) for name in VALUES]
    yield lambda seed: np.asarray(score(point, seed))[0, order]


def judge(ours, peer):
    point = np.array(list(VALUES.values()))
    score = [(exact(*point + step) - exact(*point - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    mine, theirs = (np.sum((np.array(each) - score) ** 2, axis=1).mean() for each in (ours, peer))
    return {"factor": theirs / mine, "squared_error": mine, "peer_squared_error": theirs}
