import numpy as np
import pytest

from engines.errors import InputError
from engines.model.priors.correlated_geometric import CorrelatedGeometric
from engines.model.priors.reactions import Reactions
from explorer import Study

START = {name: {"mean": 5, "sd": 0} for name in "ab"}


def coefficients(prior, **scope):
    diffusion = prior.build()
    noise = np.array([[entry.on_host(scope) for entry in row] for row in diffusion.noise_rows])
    return np.array([each.on_host(scope) for each in diffusion.drift_rows]), noise @ noise.T


@pytest.mark.parametrize(
    "network",
    [
        {"reactions": {"2 a -> b": "c", "b → 0": 3, " -> a": 7}},
        {"reactions": {"a + a->b": "c"}, "consumed": [[0, 1], [0, 0]], "produced": [[0, 0], [1, 0]], "rates": [3, 7]},
    ],
)
def test_a_network_follows_the_chemical_langevin_equation(network):
    changes, speeds = np.array([[-2, 1], [0, -1], [1, 0]]), np.array([0.1 * 4**2 / 2, 3 * 6, 7])
    drift, diffusion = coefficients(Reactions(states=["a", "b"], initial=START, **network), a=4, b=6, c=0.1)
    np.testing.assert_allclose(drift, changes.T @ speeds)
    np.testing.assert_allclose(diffusion, changes.T @ np.diag(speeds) @ changes)


@pytest.mark.parametrize(
    ("network", "words"),
    [
        ({}, "at least one"),
        ({"reactions": {"a <-> b": 1}}, "reversible"),
        ({"reactions": {"a -> c": 1}}, "'c' is not a species"),
        ({"reactions": {"1.5 a -> b": 1}}, "Cannot read '1.5 a'"),
        ({"reactions": {"a + -> b": 1}}, "Cannot read"),
        ({"rates": [1], "consumed": [[1, 0]]}, "produced: With 1 rates"),
        ({"rates": [1], "consumed": [[-1, 0]], "produced": [[0, 1]]}, "whole number"),
    ],
)
def test_a_faulty_network_is_refused(network, words):
    with pytest.raises(InputError, match=words):
        Reactions(states=["a", "b"], initial=START, **network).build()


def test_correlated_prices_have_the_covariance_of_their_volatility_matrix():
    matrix, prices = np.array([[0.2, 0], [-0.1, 0.3]]), np.array([2.0, 5.0])
    prior = CorrelatedGeometric(states=["a", "b"], growth=[0.1, 0], volatility=matrix.tolist(), initial=START)
    drift, diffusion = coefficients(prior, a=2, b=5)
    np.testing.assert_allclose(drift, [0.2, 0])
    np.testing.assert_allclose(diffusion, matrix @ matrix.T * np.outer(prices, prices))


@pytest.mark.long
def test_a_species_that_dies_out_in_some_paths_leaves_the_priors_band_whole():
    quantiles = Study.example("reaction_network").preview()["path"]["quantiles"]
    assert np.isfinite(quantiles).all() and quantiles.sel(quantile=0.5).max() < 2000
