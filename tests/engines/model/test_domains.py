"""The map from the real line to a parameter's range, against NumPyro's."""

import math

import jax
import numpy as np
import pytest
from numpyro.distributions import biject_to, constraints

from engines.model.parameters import Domain


@pytest.mark.parametrize(
    ("low", "high", "constraint"),
    [
        (-math.inf, math.inf, constraints.real),
        (2.0, math.inf, constraints.greater_than(2.0)),
        (-math.inf, 3.0, constraints.less_than(3.0)),
        (-1.0, 4.0, constraints.interval(-1.0, 4.0)),
    ],
)
def test_the_bijection_is_numpyros(low, high, constraint):
    domain, transform, point = Domain("a", low, high, None), biject_to(constraint), np.array([-8, -0.3, 0, 1.5, 9])
    with jax.enable_x64(True):
        value = transform(point)
        np.testing.assert_allclose(domain.constrain(point), value, rtol=1e-14)
        np.testing.assert_allclose(domain.unconstrain(value), point, atol=1e-10)
        np.testing.assert_allclose(domain.log_jacobian(point), transform.log_abs_det_jacobian(point, value), atol=1e-14)
