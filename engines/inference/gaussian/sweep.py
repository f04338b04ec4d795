"""One sweep: smooth the Gaussian model with its present sites, and work out what each site should become."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from engines.inference.gaussian.binned import BinMoments, bin_factors
from engines.inference.gaussian.factors import Sites, approximated, split_sites
from engines.inference.gaussian.smoothing import (
    SEQUENTIAL,
    Exact,
    Passes,
    centred,
    centred_sites,
    exact_part,
    row_totals,
    smoothed,
    with_provisional_start,
)
from engines.inference.gaussian.streamed import can_stream, streamed
from engines.inference.gaussian.summed import summed_chain, summed_moments
from engines.model.discretisation.discretised import Series
from engines.model.discretisation.dynamics import initial_moments
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.numerics.mapping import by_platform
from engines.numerics.smoother import Moments

_MOST_NARROWING = 1e6  # The ordinary filter loses digits as the data shrink an initial variance by more than this.


class Sweep(NamedTuple):
    """The marginals under the present sites, what each site should become, and the log evidence.

    `faults` has the first node that is not finite, or -1: for the Gaussian model, and then for each site.
    """

    marginals: Moments
    targets: Sites
    log_evidence: Float[Array, ""]
    faults: Int[Array, " parts"]
    predictors: tuple[BinMoments, ...] = ()  # For each term of counts in bins.


def sweep(
    passes: Passes,
    model: Model,
    parameters: Scope,
    series: Series,
    exact: Exact,
    sites: Sites,
    origin: Float[Array, "nodes d"] | None = None,
    leeway: Any = 1.0,
) -> Sweep:
    """Smooth one series with its present `sites`, and work out their targets.

    The evidence is the Gaussian model's, plus what each term adds beyond its site. At the fixed point it is stationary
    in the sites, so their error enters it only at second order.

    The answer does not depend on `origin`, but its round-off does. The log of a sharp site far from zero is huge, and
    cancels between those two parts. Measured from a path near the posterior mean, such as the last one, it is small.
    """

    def in_turn() -> tuple[Moments, Array, Array]:
        marginals, shares = streamed(model, parameters, series)
        start = initial_moments(model.diffusion, series, parameters)
        is_precise = jnp.isfinite(shares.sum()) & jnp.all(start.variance <= _MOST_NARROWING * marginals.variance[0])
        # The second branch makes its own `exact`, so that nothing is computed for it unless it is taken.
        return jax.lax.cond(
            is_precise,
            lambda: (marginals, shares, shares),
            lambda: smoothed(model, series, exact_part(model, parameters, series), sites),
        )

    def at_once() -> tuple[Moments, Array, Array]:
        if origin is None:
            return smoothed(model, series, exact, sites, passes)
        near = centred_sites(model, series, sites, origin)
        marginals, shares, check = smoothed(model, series, centred(exact, origin), near, passes)
        return marginals._replace(mean=marginals.mean + origin), shares, check

    streams = passes is SEQUENTIAL and can_stream(model)
    shape = len(series.time), model.diffusion.dimension
    bins = bin_factors(model, parameters, series)
    of_terms, of_bins = split_sites(model, sites)
    predictors: tuple[BinMoments, ...] = ()
    if bins:
        assert origin is not None
        summed = summed_chain(
            model, series, with_provisional_start(model, series, exact, sites), bins, sites, origin, passes
        )
        marginals, predictors = summed_moments(summed, bins, passes)
        shares, check = summed.chain.shares, summed.chain.shares + row_totals(marginals)
    else:
        marginals, shares, check = by_platform(*shape, in_turn, at_once) if streams else at_once()
    checks = [check]
    targets: list[Any] = []
    log_evidence = shares.sum()
    for factor, site in zip(approximated(model, series), of_terms, strict=True):
        target, excess = factor.update(parameters, marginals, site, origin, leeway)
        targets.append(target)
        log_evidence += jnp.sum(factor.weight * excess)
        checks.append(factor.add_to(jnp.zeros_like(shares), excess + row_totals(target)))
    for bin_factor, site, moments in zip(bins, of_bins, predictors, strict=True):
        assert origin is not None
        bin_target, excess = bin_factor.update(site, marginals, moments, origin)
        targets.append(bin_target)
        log_evidence += excess.sum()
        checks.append(excess + row_totals(bin_target.nodes))
    is_faulty = ~jnp.isfinite(jnp.stack(checks))
    faults = jnp.where(is_faulty.any(axis=1), is_faulty.argmax(axis=1), -1)
    return Sweep(marginals, tuple(targets), log_evidence, faults, predictors)
