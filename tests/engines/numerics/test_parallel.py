"""The associative scans against the loops, and the loops for long series against the mapped forms."""

import jax
import numpy as np
import pytest

from engines.numerics import information, mapping, parallel, smoother
from engines.numerics.smoother import Moments, Potential, Readings
from engines.numerics.transitions import Transition
from engines.runtime import Program
from explorer import Study
from tests.support import REFERENCE, make_study, run, van_loan, with_method


def chain(seed, nodes=6, size=2):
    """With a tie, noise in one direction only, a missing and a very sharp reading, and an indefinite potential."""
    normal = np.random.default_rng(seed).normal
    loadings, roots = normal(size=(nodes, size, 1)), normal(size=(nodes, size, size))
    transitions = Transition(0.6 * normal(size=roots.shape), normal(size=(nodes, size)), loadings @ loadings.mT)
    transitions.matrix[2], transitions.offset[2], transitions.covariance[2] = np.eye(size), 0, 0
    readings = Readings(normal(size=(nodes, 1, size)), normal(size=(nodes, 1)), np.resize([2, 0, 1e8, 0.5], (nodes, 1)))
    potentials = Potential(roots @ roots.mT - 0.02 * np.eye(size), normal(size=(nodes, size)))
    return Moments(normal(size=size), np.diag([0.0, 1.3])), transitions, readings, potentials


@Program
def every_pass(modules, initial, transitions, readings, potentials):
    filtered, shares = modules[0].kalman_filter(initial, transitions, readings, potentials)
    smoothed = modules[0].smooth(filtered, transitions)
    return filtered, shares, smoothed, modules[1].condition(initial, transitions, potentials)


@pytest.mark.parametrize("seed", range(5))
def test_the_scans_give_what_the_loops_do(seed):
    ours, theirs = (every_pass(each, *chain(seed)) for each in ((parallel, parallel), (smoother, information)))
    for first, second in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert np.isfinite(second).all()
        np.testing.assert_allclose(first, second, rtol=1e-6, atol=1e-7)


@pytest.mark.long
def test_ep_gives_the_same_answer_by_either_sweep():
    study = Study.load(REFERENCE / "bump_cox" / "study.toml")
    ours, theirs = (
        run(with_method(study, kind="ep", sweep=each, steps=8, accuracy=0, paths=0))
        for each in ("parallel", "sequential")
    )
    assert ours.attrs["log_evidence"] == pytest.approx(theirs.attrs["log_evidence"], abs=1e-9)
    np.testing.assert_allclose(ours["path"]["quantiles"], theirs["path"]["quantiles"], atol=1e-7)


LONG = """
[data]
file = "data.csv"
time = "time"
[prior]
kind = "equations"
drift = { x = "v", v = "-x - 0.3*v" }
noise = { x = "0.2", v = "0.7" }
initial = { x = { mean = 0, sd = 1 }, v = { mean = 0, sd = 1 } }
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "x"
sd = 0.5
[method]
kind = "kalman"
paths = 0
accuracy = 0
"""


def test_a_long_series_reuses_a_transition_only_for_an_equal_step():
    generator = np.random.default_rng(0)
    steps = np.repeat(generator.choice([0, 0.1, 0.1 + 1e-6, 0.23], mapping.LONG // 4), 5)
    values, mean, covariance, evidence = generator.normal(size=len(steps)), np.zeros(2), np.eye(2), 0
    moves = {step: van_loan(np.array([[0, 1], [-1, -0.3]]), mean, np.diag([0.04, 0.49]), step) for step in set(steps)}
    for value, step in zip(values, steps, strict=True):
        spread, miss = covariance[0, 0] + 0.25, value - mean[0]
        evidence -= (np.log(2 * np.pi * spread) + miss**2 / spread) / 2
        gain, (matrix, _, noise) = covariance[0] / spread, moves[step]
        mean, covariance = matrix @ (mean + gain * miss), covariance - spread * np.outer(gain, gain)
        covariance = matrix @ covariance @ matrix.T + noise
    result = run(make_study(LONG, data={"time": np.append(0, np.cumsum(steps[:-1])), "y": values}))
    assert result.attrs["log_evidence"] == pytest.approx(evidence, abs=1e-7)
