"""Python functions in place of expressions, against the same models typed as text."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from engines.errors import InputError
from engines.model.expressions.algebra import is_continuous
from engines.model.expressions.formula import Formula
from engines.model.expressions.typeset import latex
from explorer import Study, export, fit, load
from explorer.builders.builder import refusals
from explorer.exports import link

STATES = ("x", "y")


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda x, theta, mu: theta * (mu - x), "theta*(mu - x)"),
        (lambda x, y: jnp.exp(x) / (1 + y**2) - jnp.square(x), "exp(x)/(1 + y^2) - x^2"),
        (lambda x, a: x**-2 + jnp.abs(x) ** a * -0.5, "x^-2 + abs(x)^a*-0.5"),
        (jax.jit(lambda t, x: jnp.maximum(jax.nn.sigmoid(x), jnp.sin(t))), "max(sigmoid(x), sin(t))"),
        (functools.partial(lambda x, rate, *, size=2: rate * x * size, rate=3), "3*x*2"),
        (lambda: 2, "2"),
        (lambda x, lgamma: jax.scipy.special.gammaln(x) * lgamma, "lgamma(x)*lgamma"),
    ],
)
def test_a_function_that_could_be_typed_is_that_expression(function, text):
    assert Formula.parse(function, STATES) == Formula.parse(text, STATES)


@pytest.mark.parametrize(
    ("function", "degree", "is_smooth"),
    [
        (lambda x, t, a: jnp.where(t > 1, a, 2.0) * x - jnp.interp(t, jnp.arange(3.0), jnp.ones(3)), 1, True),
        (lambda x, y, a: jax.scipy.special.digamma(a) * x * y, 2, True),
        (lambda x: jnp.where(x > 0, x, 2 * x), math.inf, False),
        (lambda: jnp.ones(2).sum(), 0, True),
        (lambda x: x.astype(int) * 1.0, math.inf, False),
        (lambda x, y: jnp.array([x, y]) @ jnp.array([1.0, 2.0]), math.inf, False),
        (lambda x: functools.reduce(lambda value, _: jnp.sin(value) + value, range(40), x), math.inf, False),
    ],
)
def test_any_other_keeps_its_values_and_claims_no_more_structure_than_it_has(function, degree, is_smooth):
    formula = Formula.parse(function, STATES)
    assert (formula.degree, is_continuous(formula.tree, STATES)) == (degree, is_smooth) and latex(formula.tree)
    scope = {"x": np.array([-1.3, 0.4]), "y": 0.1, "t": np.array([0.5, 2.5]), "a": 3.7}
    rows = [{name: jnp.asarray(np.broadcast_to(scope[name], 2)[row]) for _, name in formula.tree[1:]} for row in (0, 1)]
    np.testing.assert_allclose(formula.on_host(scope), [function(**row) for row in rows], rtol=1e-5)


def test_compiled_code_is_shared_only_while_a_function_computes_the_same():
    levels = np.arange(50.0)

    def forcing(t):
        return jnp.interp(t, np.arange(50.0), levels.copy())

    before = Formula.parse(forcing, STATES)
    assert before == Formula.parse(forcing, STATES)
    levels[20] += 1e-9
    assert before != Formula.parse(forcing, STATES) and before.on_host({"t": 20.0}) == 20


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x if x > 0 else 0, "jnp.where"),
        (lambda x: math.exp(x), "jax.numpy"),
        (lambda x: jnp.array([x, x]), "one real number"),
        (lambda x: None, "cannot trace"),
        (lambda x: jax.lax.while_loop(lambda each: each < 9, jnp.exp, x), "differentiate"),
        (lambda *values: 1, "must be named"),
        (lambda x, sigm: sigm * x, "Did you mean 'sigma'"),
    ],
)
def test_a_function_that_cannot_serve_is_refused_at_its_setting(function, cause):
    study = Study.example("nile")
    study.prior.drift = {"x": function}
    with pytest.raises(InputError, match=cause) as refusal:
        study.check()
    assert refusal.value.where == ("prior", "drift", "x")


def test_methods_decline_what_is_not_known_and_say_so():
    study = Study.example("nile")
    study.prior.drift = {"x": lambda x: jnp.where(x > 0, -x, -x)}
    reasons = refusals(study.prepare()[0])
    assert "not known to be linear" in reasons["kalman"] and reasons["ep"] and reasons["particle"] is None


def nile(drift, noise, sd):
    study = Study.example("nile")
    study.prior.param.update(drift={"x": drift}, noise={"x": noise})
    study.likelihoods[0].sd = sd
    return study


@pytest.fixture(scope="module")
def result():
    def pull(x, t):
        return 0.2 * (jnp.where(t >= 1899, 850.0, 1100.0) - x)

    return fit(nile(pull, lambda sigma: sigma, lambda tau: jnp.hypot(tau, 40)))


@pytest.mark.long
def test_a_fit_is_that_of_the_same_model_typed(result):
    typed = fit(nile("0.2*(1100 - 250*step(t - 1899) - x)", "sigma", "sqrt(tau^2 + 1600)"))
    assert result.attrs["method"] == typed.attrs["method"] == "kalman"
    assert result.attrs["log_evidence"] == pytest.approx(typed.attrs["log_evidence"], abs=1e-6)
    np.testing.assert_allclose(result["path"]["mean"], typed["path"]["mean"], rtol=1e-5)


def test_what_cannot_hold_a_function_says_so_and_the_rest_is_saved(result, tmp_path):
    text = result.attrs["study"]
    assert text.startswith("# This study holds a Python function") and "pull(x, t)" in text
    attempts = [lambda: Study.from_toml(text), lambda: link.unpack(link.pack(text))]
    for attempt in attempts + [functools.partial(export, result, tmp_path / name) for name in ("a.py", "a.zip")]:
        with pytest.raises(InputError, match=r"Python function \w+\(.*cannot hold"):
            attempt()
    for suffix in ("nc", "html", "csv"):
        export(result, tmp_path / f"a.{suffix}")
    assert load(tmp_path / "a.nc").attrs["study"] == text and len(list(tmp_path.iterdir())) == 3
