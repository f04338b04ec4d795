import jax
import numpy as np
import pytest
import scipy.integrate

from engines.errors import InputError
from engines.model.discretisation.steps import gaussian_step
from engines.model.priors import PRIORS
from explorer import Study

RATES = {"alpha": 0.5, "beta": 0.02, "gamma": 0.3}
TWO = {"initial": {name: {"mean": 1, "sd": 0} for name in ("prey", "predator")}}
ONE = {"initial": {"x": {"mean": 1, "sd": 0}}}


def step(kind, state, length, scheme, **settings):
    diffusion = PRIORS[kind](**settings).build()
    with jax.enable_x64(True):
        mean, factor = jax.jit(lambda point: gaussian_step(diffusion, {"t": 0.0}, point, length, scheme))(np.log(state))
    return np.asarray(mean) - np.log(state), np.asarray(factor) @ np.asarray(factor).T


def test_geometric_motion_steps_exactly():
    rise, variance = step("gbm", [3.0], 0.5, "runge-kutta", growth=0.1, sigma=0.4, **ONE)
    np.testing.assert_allclose([rise[0], variance[0, 0]], [(0.1 - 0.08) * 0.5, 0.16 * 0.5])


def test_near_zero_a_step_has_the_euler_moments_of_the_state_itself():
    rise, variance = step("square_root", [1e-6], 0.01, "runge-kutta", rate=2, mean=1, sigma=3, **ONE)
    mean = 1e-6 * np.exp(rise[0] + variance[0, 0] / 2)
    np.testing.assert_allclose([mean, mean**2 * np.expm1(variance[0, 0])], [1e-6 + 0.02 * (1 - 1e-6), 9e-8])


def test_multiplicative_noise_has_the_covariance_of_eq_4_12_and_itos_correction():
    prey, predator = state = np.array([70.0, 20.0])
    kills = 0.02 * prey * predator
    covariance = np.array([[0.5 * prey + kills, -kills], [-kills, 0.3 * predator + kills]]) / np.outer(state, state)
    drift = np.array([0.5 * prey - kills, kills - 0.3 * predator]) / state - np.diag(covariance) / 2
    rise, variance = step("lotka_volterra_multiplicative", state, 0.01, "euler", **RATES, **TWO)
    np.testing.assert_allclose(rise, drift * 0.01)
    np.testing.assert_allclose(variance, covariance * 0.01)


def test_additive_noise_leaves_the_logarithms_on_the_ode():
    def slopes(time, logs):
        return 0.5 - 0.02 * np.exp(logs[1]), 0.01 * np.exp(logs[0]) - 0.3

    start, noise = np.log([70.0, 20.0]), {"sigma_prey": 0.1, "sigma_predator": 0.2}
    exact = scipy.integrate.solve_ivp(slopes, (0, 0.1), start, rtol=1e-12, atol=1e-12).y[:, -1]
    rise, variance = step("lotka_volterra", np.exp(start), 0.1, "runge-kutta", delta=0.01, **noise, **RATES, **TWO)
    np.testing.assert_allclose(start + rise, exact, atol=1e-7)
    np.testing.assert_allclose(np.diag(variance), [0.001, 0.004], rtol=0.01)


def test_a_negative_volatility_is_refused():
    with pytest.raises(InputError, match=r"prior\.sigma: The noise must be zero or more"):
        Study.from_dict({"data": {"window": [0, 1]}, "prior": {"kind": "gbm", "sigma": -1, **ONE}}).check()
