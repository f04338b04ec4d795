"""What a fitted control says: its moments and densities, why it failed, and the check of section 3.2."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.inference.gaussian.smoothing import exact_marginals
from engines.inference.method import Curves, Diagnostics
from engines.methods.moments.descent import Control
from engines.methods.moments.family import Family
from engines.methods.moments.objective import SeriesElbo
from engines.methods.moments.settings import MomentSettings
from engines.model.discretisation.discretised import Discretised, Series, scope_at
from engines.model.discretisation.steps import gaussian_step, natural
from engines.model.problem import Problem
from engines.numerics.matrices import factorise
from engines.numerics.smoother import Moments
from engines.runtime import Program

_CHECKED_SERIES = 4
_CHECK_STEPS, _LEAST_PARTS = 3000, 2
_POOR_MEAN, _POOR_SD = 0.25, 0.25


def _elbo(family: Family, discretised: Discretised, point: Float[Array, " p"], series: Series) -> SeriesElbo:
    return SeriesElbo(family, discretised.model, series, discretised.parameters(point))


def _solved(elbo: SeriesElbo, control: Control) -> Moments:
    return elbo.solve(control.feedbacks, elbo.start(control.initial.moments)[0])


def moments(family: Family, discretised: Discretised, point: Float[Array, " p"], controls: Control) -> Moments:
    """The closure's moments over series and nodes, under `controls` and the parameters `point`."""
    return jax.lax.map(
        lambda row: _solved(_elbo(family, discretised, point, row[0]), row[1]), (discretised.series, controls)
    )


def held_where_lost(moments: Moments) -> Moments:
    """The moments of one series, held constant from just before they cease to be finite.

    While the observations are still joining, the closure may break down far past the last of them.
    """
    is_sound = jnp.cumprod(jnp.isfinite(moments.mean.sum(axis=1) + moments.variance.sum(axis=1)))
    return jax.tree.map(lambda each: each[jnp.minimum(jnp.arange(len(each)), is_sound.sum() - 2)], moments)


def densities(
    family: Family,
    discretised: Discretised,
    point: Float[Array, " p"],
    controls: Control,
    series: Array,
    node: Array,
    values: Array,
) -> dict[str, Float[Array, "d points"]]:
    """The closure's density of each state at `values`, at one node of one series, under its name in a legend."""
    own, control = jax.tree.map(lambda each: each[series], (discretised.series, controls))
    found = _solved(_elbo(family, discretised, point, own), control)
    return {"closure": family.closure.density(Moments(found.mean[node], found.covariance[node]), values)}


def failure(problem: Problem, discretised: Discretised, faults: Int[Array | np.ndarray, " series"]) -> str:
    """The message for a failed fit. `faults` has each series' first node that is not finite, or -1."""
    series = int(np.argmax(faults >= 0))
    place = " " + discretised.describe(problem, series, int(faults[series])) if faults[series] >= 0 else ""
    return (
        f"The moment equations broke down{place}: they overflow there, or a formula is undefined within the band of "
        "the state. Declare a state under a root or a logarithm positive; or under Method, "
        'raise "steps" or use particle.'
    )


def _simulated(elbo: SeriesElbo, control: Control, key: PRNGKeyArray, count: int) -> tuple[Array, Array, Array]:
    """The controlled SDE's mean and sd at each node, and the share of its paths that have stayed finite."""
    family, series = elbo.family, elbo.series
    diffusion = replace(family.diffusion, positive=family.closure.is_log)
    parts = jnp.maximum(_CHECK_STEPS // jnp.maximum(jnp.sum(elbo.lengths > 0), 1), _LEAST_PARTS)

    def visit(states: Array, node: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        length = elbo.lengths[node] / parts
        scope = scope_at(series.data, node, elbo.parameters)

        def controlled(states: Array, now: Any) -> Array:
            """Half a step of the control alone, by the midpoint rule."""

            def control_drift(points: Array) -> Array:
                at = natural(diffusion, points)
                field = family.field(now, control.feedbacks[node], at.T)
                return jnp.sum(field.noise * field.shift, axis=1).T / jnp.where(np.array(diffusion.positive), at, 1.0)

            return states + control_drift(states + control_drift(states) * length / 4) * length / 2

        def move(part: Array, states: Array) -> Array:
            now = {**scope, "t": scope["t"] + part * length}
            draws = jax.random.normal(jax.random.fold_in(jax.random.fold_in(key, node + 1), part), states.shape)
            step = jax.vmap(lambda point, draw: gaussian_step(diffusion, now, point, length, "runge-kutta").taken(draw))
            return controlled(step(controlled(states, now), draws), now)

        values = natural(diffusion, states)
        is_finite = jnp.isfinite(values).all(axis=1, keepdims=True)
        seen = values.mean(axis=0, where=is_finite), values.std(axis=0, where=is_finite), is_finite.mean(dtype=float)
        return jax.lax.fori_loop(0, jnp.where(length > 0, parts, 0), move, states), seen

    mean, covariance = family.closure.working(elbo.start(control.initial.moments)[0])
    first = mean + jax.random.normal(jax.random.fold_in(key, 0), (count, len(mean))) @ factorise(covariance)[0].T
    return jax.lax.scan(visit, first, jnp.arange(len(series.time)))[1]


@Program
def _check(
    constants: tuple[Family, int], discretised: Discretised, point: Array, controls: Control
) -> dict[str, Array]:
    """The closure's moments beside the simulated ones, and beside the exact ones if the model is Gaussian."""
    family, path_count = constants

    def of_series(row: tuple[Series, Control]) -> dict[str, Array]:
        series, control = row
        elbo = _elbo(family, discretised, point, series)
        closed = _solved(elbo, control)
        mean, sd, kept = _simulated(elbo, control, jax.random.key(series.number), path_count)
        found = {
            "mean": closed.mean,
            "sd": closed.variance**0.5,
            "simulated_mean": mean,
            "simulated_sd": sd,
            "kept": kept,
        }
        if discretised.model.is_gaussian:
            exact = exact_marginals(discretised.model, elbo.parameters, series)
            found |= {"exact_mean": exact.mean, "exact_sd": jnp.maximum(exact.variance, 0) ** 0.5}
        return found

    return jax.lax.map(of_series, (discretised.series, controls))


def check_closure(
    method: MomentSettings, problem: Problem, discretised: Discretised, point: Float[Array, " p"], controls: Control
) -> Diagnostics:
    """Simulate the controlled SDE of the first few series, and measure its moments against the closure's.

    Returns:
        The group `closure`, and a warning if the two differ by more than the simulation's noise explains.
    """
    if not method.check_paths:
        return Diagnostics()
    series, controls = jax.tree.map(lambda each: each[:_CHECKED_SERIES], (discretised.series, controls))
    constants = method.family(discretised.model), method.check_paths
    found = jax.device_get(_check(constants, replace(discretised, series=series), point, controls))
    lost = 1 - found.pop("kept").min()
    weights = np.where(found["sd"] > 0, np.diff(series.time, prepend=0)[..., None], 0.0)
    scale = np.where(found["sd"] > 0, found["sd"], 1.0)
    gaps = {"mean_error": found["simulated_mean"] - found["mean"], "sd_error": found["simulated_sd"] - found["sd"]}
    errors = {
        name: np.sqrt(
            np.sum(weights * np.clip(gap / scale, -1e6, 1e6) ** 2, axis=1) / np.maximum(weights.sum(axis=1), 1e-300)
        )
        for name, gap in gaps.items()
    }
    warnings = []
    noise = 3 / method.check_paths**0.5
    mean_error, sd_error = (np.nan_to_num(each, nan=np.inf).max() for each in errors.values())
    if mean_error > _POOR_MEAN + noise or sd_error > _POOR_SD + noise or lost > 0.01:
        overflowed = f"; {lost:.0%} of its paths overflowed" if lost > 0.01 else ""
        warnings.append(
            f"The closure is rough here: the controlled SDE's own mean lies {mean_error:.2g} sd from it, and its sd is "
            f"{sd_error:.0%} off (rms){overflowed}. Compare with particle."
        )

    def for_all(arrays: dict[str, Any]) -> dict[str, Any]:
        unchecked = len(discretised.series.time) - len(series.time)
        return {
            name: (("state",), np.concatenate([each, np.full((unchecked, *each.shape[1:]), np.nan)]))
            for name, each in arrays.items()
        }

    curves = Curves(for_all(found), for_all(errors), {"state": list(problem.diffusion.states)})
    return Diagnostics(warnings, curves={"closure": curves})
