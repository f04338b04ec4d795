"""Sites for counts in bins, where the log of the rate is linear in the state.

A count depends on the path through the log of its expected value, L = log sum_k w_k exp(u_k). The sum is the trapezoid
rule over the bin, and u_k is the part of the log rate that is linear in the state. Under a Gaussian path with means m_k
and variances v_k, L is close to a linear predictor

    s = constant + sum_k p_k u_k,      p_k proportional to w_k exp(m_k + v_k / 2),

whose constant makes the mean of exp(s) that of exp(L). The predictor is carried along the chain as one more state, and
the count gets an ordinary site on it. Since the constant and the weights p depend on the Gaussian itself, the evidence
has further derivatives in its moments. They become variational sites on each u_k and on s. These hold the curvature of
L, so that a count above its prediction makes the path rougher within the bin. They also make the evidence stationary.

Arrays over the `sides` of the nodes hold the half step before each node, and then the half step after it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.inference.gaussian.sites import about
from engines.model.discretisation.bins import Binned, Side
from engines.model.discretisation.discretised import Series
from engines.model.expressions.formula import Scope
from engines.model.likelihoods.poisson import log_poisson
from engines.model.problem import Model
from engines.model.terms import BinTerm
from engines.numerics.quadrature import tilt
from engines.numerics.smoother import Moments, Potential

_LEAST_CAVITY = 1e-8  # A cavity's precision, as a share of the marginal's. Below this it is round-off.
_NO_VARIANCE = 1e-20  # Of a log rate that is known.


class BinSite(NamedTuple):
    """What stands in for the counts of one term. With all zeros, s is the predictor at a state of zero."""

    count: Potential  # type: ignore[assignment]  # On each bin's s, by matching moments.
    curvature: Potential  # On each bin's s, variational.
    nodes: Potential  # On the state at each node, variational.
    reweighting: Float[Array, "2 nodes"]  # Each weight p is in proportion to w times one plus this.
    constant: Float[Array, " bins"]  # Of s, beyond the log of the sum of w.


class BinMoments(NamedTuple):
    """Of each bin's predictor s, under the Gaussian model."""

    mean: Float[Array, " bins"]
    variance: Float[Array, " bins"]
    cross: Float[Array, "2 nodes d"]  # Its covariance with the state at each side within the bin.
    within: Float[Array, " bins"]  # The variance of u about s, averaged over the bin with the weights p.

    @property
    def marginals(self) -> Moments:
        """As the moments of a state with one dimension."""
        return Moments(self.mean[:, None], self.variance[:, None, None])


def why_no_bin_site(term: BinTerm) -> str | None:
    """Why these sites cannot stand in for `term`, as a clause; None if they can."""
    logarithm = term.rate.logarithm
    if term.rate.degree == 0 or (logarithm and logarithm.degree <= 1):
        return None
    return f"with counts in bins it needs a rate whose log is linear in the state, and that of {term.rate.text} is not"


def blank(binned: Binned, dimension: int) -> tuple[BinSite, BinMoments]:
    """A site that changes nothing, and moments of the right shapes."""
    bins, nodes = len(binned.ends), len(binned.closes)
    on_predictor = Potential(jnp.zeros((bins, 1, 1)), jnp.zeros((bins, 1)))
    site = BinSite(
        count=on_predictor,
        curvature=on_predictor,
        nodes=Potential(jnp.zeros((nodes, dimension, dimension)), jnp.zeros((nodes, dimension))),
        reweighting=jnp.zeros((2, nodes)),
        constant=jnp.zeros(bins),
    )
    return site, BinMoments(jnp.zeros(bins), jnp.zeros(bins), jnp.zeros((2, nodes, dimension)), jnp.zeros(bins))


class BinFactor(NamedTuple):
    """The bins of one term in one series, at given parameters."""

    binned: Binned
    number: Int[Array, "2 nodes"]  # Of the bin that each side lies in, if it `is_used`.
    is_used: Bool[Array, "2 nodes"]
    log_weight: Float[Array, "2 nodes"]  # Of w.
    slope: Float[Array, "2 nodes d"]  # Of the log rate in the state.

    @classmethod
    def of(cls, term: BinTerm, binned: Binned, parameters: Scope, dimension: int) -> "BinFactor":
        origin = jnp.zeros(dimension)

        def at_side(side: Side) -> tuple[Array, Array, Array]:
            def log_rate(state: Array) -> Array:
                return term.rate.log(state, {**side.data, **parameters})

            exposure = side.weight * term.exposure(origin, {**side.row, **parameters})
            log_weight = log_rate(origin) + jnp.log(jnp.where(exposure > 0, exposure, 1.0))
            is_used = (side.weight > 0) & (exposure != 0) & (log_weight != -jnp.inf)
            log_weight = jnp.where(exposure < 0, jnp.nan, log_weight)
            return is_used, jnp.where(is_used, log_weight, 0.0), jnp.where(is_used, jax.jacfwd(log_rate)(origin), 0.0)

        sides = jax.tree.map(lambda *both: jnp.stack(both), binned.before, binned.after)
        opened = jnp.cumsum(binned.closes)
        number = jnp.minimum(jnp.stack([opened - binned.closes, opened]), len(binned.ends) - 1)
        return cls(binned, number, *jax.vmap(jax.vmap(at_side))(sides))

    @property
    def is_live(self) -> Bool[Array, " bins"]:
        """Which bins are not padding."""
        return self.binned.closes[self.binned.ends]

    def summed(self, values: Float[Array, "2 nodes"]) -> Float[Array, " bins"]:
        """The sum of `values` over each bin."""
        return jnp.zeros(len(self.binned.ends)).at[self.number].add(jnp.where(self.is_used, values, 0.0))

    def normalised(self, weights: Float[Array, "2 nodes"]) -> tuple[Float[Array, "2 nodes"], Float[Array, " bins"]]:
        """`weights` scaled to sum to 1 in each bin, and their sums before. An empty sum is given as 1."""
        totals = self.summed(weights)
        totals = jnp.where(totals == 0, 1.0, totals)
        return jnp.where(self.is_used, weights, 0.0) / totals[self.number], totals

    def softmax(self, logs: Float[Array, "2 nodes"]) -> tuple[Float[Array, "2 nodes"], Float[Array, " bins"]]:
        """The like for the logs of weights, with the logs of their sums."""
        masked = jnp.where(self.is_used, jax.lax.stop_gradient(logs), -jnp.inf)
        largest = jnp.full(len(self.binned.ends), -jnp.inf).at[self.number].max(masked)
        largest = jnp.where(largest == -jnp.inf, 0.0, largest)
        weights, totals = self.normalised(jnp.exp(jnp.where(self.is_used, logs - largest[self.number], 0.0)))
        return weights, largest + jnp.log(totals)

    def linear_part(self, states: Float[Array, "*sides nodes d"]) -> Float[Array, "2 nodes"]:
        """u at each side, for these `states`."""
        return jnp.sum(self.slope * states, axis=-1)

    def linear_variance(self, marginals: Moments) -> Float[Array, "2 nodes"]:
        """The variance of u at each side."""
        return self.linear_part(jnp.sum(marginals.covariance * self.slope[:, :, None, :], axis=-1))

    def predictor(
        self, site: BinSite, path: Float[Array, "nodes d"]
    ) -> tuple[Float[Array, "2 nodes"], Float[Array, " bins"]]:
        """The weights p under `site`, and each bin's s along `path`."""
        plain, log_total = self.softmax(self.log_weight)
        weights, _ = self.normalised(plain * (1 + site.reweighting))
        return weights, log_total + site.constant + self.summed(weights * self.linear_part(path))

    def on_states(self, precision: Float[Array, "2 nodes"], shift: Float[Array, "2 nodes"]) -> Potential:
        """A potential on u at each side, as one on the state at each node."""
        outer = self.slope[..., :, None] * self.slope[..., None, :]
        return Potential(jnp.sum(precision[..., None, None] * outer, 0), jnp.sum(shift[..., None] * self.slope, 0))

    def update(
        self, site: BinSite, marginals: Moments, moments: BinMoments, origin: Float[Array, "nodes d"]
    ) -> tuple[BinSite, Float[Array, " nodes"]]:
        """The new site, and each node's share of the evidence beyond the present site, scaled to be 1 at `origin`."""
        weights, at_origin = self.predictor(site, origin)
        means, cross = self.linear_part(marginals.mean), self.linear_part(moments.cross)
        plain, log_total = self.softmax(self.log_weight)
        wanted, log_expected = self.softmax(self.log_weight + means + self.linear_variance(marginals) / 2)
        # The prior's variances may be vast, and would put all the weight at one end of a bin.
        is_first = jnp.all(site.count.precision == 0) & jnp.all(site.count.shift == 0)
        wanted = jnp.where(is_first, weights, wanted)
        half_growth = self.summed((wanted - weights) * cross)  # Of the variance of s, under the wanted weights.
        centre = jnp.where(is_first, moments.mean, log_expected - moments.variance / 2 - half_growth)

        counts = self.binned.count[self.binned.ends]
        slopes = about(site.count, moments.mean[:, None]).shift[:, 0]
        matched = jax.vmap(_match)(counts, centre, moments.variance, site.count.precision[:, 0, 0], slopes)
        has_rate = self.summed(plain) > 0
        matched = jax.tree.map(lambda each: jnp.where(self.is_live & has_rate, each, 0.0), matched)

        surprise = jnp.where(is_first, 0.0, matched.slope)
        sharpness = jnp.where(is_first, 0.0, matched.precision + surprise)
        leverage = cross - self.summed(wanted * cross)[self.number]
        force = wanted * (surprise[self.number] - sharpness[self.number] * leverage)
        # A count far above its prediction means a burst at an unknown time, and the full curvature leaves no Gaussian.
        # This share of it can at most double a variance. It is 1 to many digits where the surprise is ordinary.
        share = (1 + jnp.clip(surprise * moments.within, 0, 1e30) ** 8) ** -0.125
        bend = -force * share[self.number]
        target = BinSite(
            count=_on_predictor(matched.precision, matched.slope, centre + matched.move),
            curvature=_on_predictor(share * surprise, -surprise, centre),
            nodes=self.on_states(bend, force + bend * means),
            reweighting=jnp.where(plain > 0, wanted / jnp.where(plain > 0, plain, 1.0) - 1, 0.0),
            constant=jnp.where(self.is_live & has_rate, centre - log_total - self.summed(wanted * means), 0.0),
        )

        from_origin = moments._replace(mean=moments.mean - at_origin).marginals
        of_bins = matched.excess - matched.precision * half_growth
        of_bins -= jax.vmap(Potential.log_at)(about(site.count, at_origin[:, None]), from_origin.mean)
        of_bins -= jax.vmap(Potential.expected_log)(about(site.curvature, at_origin[:, None]), from_origin)
        of_bins = jnp.where(has_rate | (counts == 0), of_bins, -jnp.inf)
        centred = marginals._replace(mean=marginals.mean - origin)
        of_nodes = -jax.vmap(Potential.expected_log)(about(site.nodes, origin), centred)
        return target, of_nodes.at[self.binned.ends].add(jnp.where(self.is_live, of_bins, 0.0))

    def guide(self, site: BinSite, marginals: Moments, moments: BinMoments) -> Potential:
        """A potential on each node's departure from its mean, with the site's slope, for a particle filter's guide.

        A count fixes only the sum over its bin, so its precision is weakened by the variance within the bin.
        """
        weights, _ = self.predictor(site, marginals.mean)
        slope = about(jax.tree.map(jnp.add, site.count, site.curvature), moments.mean[:, None]).shift
        precision = jnp.maximum(site.count.precision[:, 0, 0], 0)
        weakened = precision / (1 + precision * moments.within)
        spread = self.on_states(weights * weakened[self.number], weights * slope[self.number, 0])
        return spread._replace(shift=spread.shift + about(site.nodes, marginals.mean).shift)


def bin_factors(model: Model, parameters: Scope, series: Series) -> list[BinFactor]:
    """Every term of `model` for counts in bins, with its bins in `series`."""
    pairs = zip(model.bins, series.bins, strict=True)
    return [BinFactor.of(term, binned, parameters, model.diffusion.dimension) for term, binned in pairs]


def carried_over(fresh: BinSite, old: BinSite) -> BinSite:
    """The site for another mesh: that of each count, without the parts that belong to the old nodes."""
    if np.shape(fresh.constant) != np.shape(old.constant):
        return fresh
    return fresh._replace(count=old.count)


def _on_predictor(precision: Float[Array, " bins"], slope: Float[Array, " bins"], at: Array) -> Potential:
    return Potential(precision[:, None, None], (slope + precision * at)[:, None])


class _Matched(NamedTuple):
    """The new site of one count, whose log has this `slope` at the tilted mean, which is `move` from the marginal's."""

    precision: Float[Array, ""]
    slope: Float[Array, ""]
    move: Float[Array, ""]
    excess: Float[Array, ""]  # The log of the term's mass under the cavity, over that of the present site.


def _match(count: Array, mean: Array, variance: Array, precision: Array, slope: Array) -> _Matched:
    """Match moments for one count, whose present site has this `precision`, and this `slope` at the marginal's mean."""
    is_known = variance < _NO_VARIANCE
    variance = jnp.where(is_known, 1.0, variance)
    cavity = jnp.maximum(1 / variance - precision, _LEAST_CAVITY / variance)
    sd, offset = cavity**-0.5, -slope / cavity

    def log_factor(standard: Array, held: tuple[Array, Array]) -> Array:
        return log_poisson(count, held[0] + held[1] * standard[0])

    log_mass, (tilted_mean, tilted_variance) = tilt(log_factor, (mean + offset, sd), 1)
    log_site_mass = (slope * offset - jnp.log1p(precision / cavity)) / 2
    return _Matched(
        precision=jnp.where(is_known, 0.0, cavity * (1 / tilted_variance[0, 0] - 1)),
        slope=jnp.where(is_known, 0.0, tilted_mean[0] / sd),
        move=jnp.where(is_known, 0.0, offset + sd * tilted_mean[0]),
        excess=jnp.where(is_known, log_poisson(count, jnp.where(is_known, mean, 0.0)), log_mass - log_site_mass),
    )
