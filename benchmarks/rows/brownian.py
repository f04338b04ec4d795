"""Brownian motion with drift, measured at 1, 2, ..., 100: the model of the rows `particle` and `score`."""

import numpy as np
import scipy.stats

TIMES = np.arange(1.0, 101)
VALUES = {"mu": 0.1, "sigma": 0.5, "tau": 0.5}


def measurements():
    generator = np.random.default_rng(0)
    path = np.cumsum(generator.normal(VALUES["mu"], VALUES["sigma"], len(TIMES)))
    return generator.normal(path, VALUES["tau"])


def exact(mu, sigma, tau):
    covariance = sigma**2 * np.minimum.outer(TIMES, TIMES) + tau**2 * np.eye(len(TIMES))
    return scipy.stats.multivariate_normal(mu * TIMES, covariance).logpdf(measurements())


def log_likelihood(**method):
    from explorer import Study
    from explorer import log_likelihood as of_study

    prior = {"kind": "brownian", "drift": "mu", "sigma": "sigma", "initial": {"x": {"mean": 0, "sd": 0}}}
    document = {"prior": prior, "likelihood": {"kind": "gaussian", "column": "y", "mean": "x", "sd": "tau"}}
    document["parameters"] = {name: {"start": value} for name, value in VALUES.items()}
    study = Study.from_dict(document | {"method": {"kind": "particle", "resolution": 1, **method}})
    study.set_data({"time": TIMES, "y": measurements()}, window=[0, 100])
    return of_study(study)
