"""Bayes' rule for a cloud of equally weighted particles, even when the likelihood is far sharper than the cloud."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from engines.errors import InputError

_FEWEST = 0.025  # The share of the particles that must stay effective for plain reweighting to be trusted.
_MOST_STAGES, _MOVES, _HALVINGS = 200, 6, 12
_JITTER = 0.1

Cloud = Float[np.ndarray, "particles k"]
LogLikelihood = Callable[[Cloud], Float[np.ndarray, " particles"]]


class Update(NamedTuple):
    """The cloud after an observation, and the log of that observation's predictive density.

    After a rescue, `distance` is how many of its own sds the cloud's mean has moved. Otherwise it is None.
    """

    cloud: Cloud
    log_score: float
    distance: float | None = None


def update(cloud: Cloud, log_likelihood: LogLikelihood, generator: np.random.Generator) -> Update:
    """Reweight and resample. If too few particles would be left, rescue the update by tempering."""

    def defined(points: Cloud) -> Float[np.ndarray, " particles"]:
        found = log_likelihood(points)
        return np.where(np.isfinite(found), found, -np.inf)

    logs = defined(cloud)
    if _effective_share(logs) >= _FEWEST:
        return Update(cloud[_ancestors(logs, generator)], _log_mean(logs))
    return _tempered(cloud, defined, generator)


def jittered(cloud: Cloud, generator: np.random.Generator) -> Cloud:
    """With copies moved apart, and the same mean and covariance (Liu and West's kernel)."""
    centre, loadings = _normal_fit(cloud)
    noise = generator.standard_normal(cloud.shape) @ loadings
    return centre + np.sqrt(1 - _JITTER**2) * (cloud - centre) + _JITTER * (noise - noise.mean(axis=0))


def _normal_fit(cloud: Cloud) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k k"]]:
    """The mean, and a root of the covariance that is found without squaring."""
    centre = cloud.mean(axis=0)
    return centre, np.linalg.qr(cloud - centre, mode="r") / np.sqrt(len(cloud))


def _effective_share(logs: Float[np.ndarray, " particles"]) -> float:
    if logs.max() == -np.inf:
        return 0.0
    weights = np.exp(logs - logs.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))


def _log_mean(logs: Float[np.ndarray, " particles"]) -> float:
    return float(logs.max() + np.log(np.exp(logs - logs.max()).mean()))


def _ancestors(logs: Float[np.ndarray, " particles"], generator: np.random.Generator) -> Int[np.ndarray, " particles"]:
    """By systematic resampling."""
    total = np.cumsum(np.exp(logs - logs.max()))
    return np.searchsorted(total[:-1], (np.arange(len(logs)) + generator.random()) / len(logs) * total[-1], "right")


def _next_power(logs: Float[np.ndarray, " particles"], most: float) -> float:
    """The power of the likelihood, up to `most`, that keeps half of the possible particles effective."""
    wanted = np.mean(logs > -np.inf) / 2
    if _effective_share(most * logs) >= wanted:
        return most
    low, high = np.log(1e-300), np.log(most)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if _effective_share(np.exp(middle) * logs) >= wanted else (low, middle)
    return float(np.exp(low))


def _tempered(cloud: Cloud, log_likelihood: LogLikelihood, generator: np.random.Generator) -> Update:
    """An SMC sampler from the normal law that fits `cloud`, which takes the likelihood in by rising powers.

    Its Metropolis proposals are differences between particles, so they follow the cloud's shape however thin that is.
    """
    count, size = cloud.shape
    centre, loadings = _normal_fit(cloud)
    scores = generator.standard_normal(cloud.shape)
    logs, power, log_score = log_likelihood(centre + scores @ loadings), 0.0, 0.0
    for _ in range(_MOST_STAGES):
        if logs.max() == -np.inf:
            break
        rise = _next_power(logs, 1 - power)
        is_last, power = rise == 1 - power, power + rise
        log_score += _log_mean(rise * logs)
        kept = _ancestors(rise * logs, generator)
        scores, logs = scores[kept], logs[kept]
        for _ in range(_MOVES):
            reach = generator.uniform(0.2, 2.4, (count, 1)) / np.sqrt(size)
            tried = scores + reach * (scores[generator.permutation(count)] - scores[generator.permutation(count)])
            new = log_likelihood(centre + tried @ loadings)
            gain = power * (new - logs) + np.sum(scores**2 - tried**2, axis=1) / 2
            is_accepted = generator.random(count) < scipy.special.expit(gain)  # Barker's rule, which cannot overflow.
            scores, logs = np.where(is_accepted[:, None], tried, scores), np.where(is_accepted, new, logs)
        if is_last:
            return Update(centre + scores @ loadings, log_score, float(np.linalg.norm(scores.mean(axis=0))))
    raise InputError("no particle can reach the data")
