"""What a sampler has to say when it ends. Everything here runs on the host."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.errors import Notice, apart, some
from engines.inference.method import Curves, Diagnostics
from engines.inference.sampling.draws import draw_groups
from engines.inference.sampling.mixing import BLOCKS, LARGEST_R_HAT, SMALLEST_SAMPLE, Mixing, mixing
from engines.inference.sampling.state import State
from engines.inference.sampling.target import WeakPrior
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem

_FEWEST_BLOCKS = 4
_STIFF_STEP = 0.2  # The step times the drift's fastest rate. Euler's stationary sd is then 5% too large.
_FAR = 3.0  # In sd of a supplied prior.


def failure(problem: Problem, discretised: Discretised, state: State) -> str:
    """The message for a run in which some chain found no start: where, why, and what to try."""
    chain = int(np.argmin(np.isfinite(state.chain_states.log_density)))
    shares, path = np.asarray(state.chain_states.shares[chain]), np.asarray(state.chain_states.path[chain])
    moves = state.tuning.laplace.guide.move
    broken = ~np.isfinite(np.sum(moves.offset, axis=-1) + np.sum(moves.loadings, axis=(-2, -1)))
    if len(faults := np.argwhere(broken if broken.any() else ~np.isfinite(shares + path.sum(axis=-1)))) == 0:
        return "The log density has no finite slope at any start. Look for a root or a logarithm of zero."
    place = discretised.describe(problem, *faults[0])
    if not np.isfinite(path[tuple(faults[0])]).all():
        return (
            f"The path overflows or is undefined {place}. Check the drift and the noise there, "
            'or raise "steps" under Method.'
        )
    return (
        f"No starting path was found: those tried are impossible {place}, where a gate is missed, a rate is not "
        "positive or a formula is undefined. Check the likelihoods there, or bring the prior nearer the data."
    )


def supplied_priors(discretised: Discretised, weak: WeakPrior, centre: Float[np.ndarray, " p"]) -> Iterator[str]:
    """Warnings that name the weak priors supplied, and any parameter whose `centre` is far out in its own."""
    names = discretised.model.space.names
    laws = []
    distance = np.abs(centre - weak.centre) / weak.sd
    for index in np.flatnonzero(weak.applies).tolist():
        domain = discretised.model.space.domains[index]
        scale = "logit" if np.isfinite(domain.high - domain.low) else "log" if domain.is_bounded else "own"
        laws.append(f"{domain.name} Normal({weak.centre[index]:.3g}, {weak.sd[index]:.3g}) on its {scale} scale")
    if laws:
        yield f"It needs proper priors, so weak ones were centred on the starting values: {some(laws)}."
    for index in np.flatnonzero(weak.applies & (distance > _FAR)).tolist():
        yield f"{names[index]} is far out in that prior, which may hold it back. Start it nearer, or give a prior."


def _coarse_steps(discretised: Discretised, state: State) -> Iterator[str]:
    guide = state.tuning.laplace.guide
    if discretised.model.diffusion.why_not_gaussian() and len(steps := guide.matrix[guide.move.length > 0]):
        rates = np.abs(np.linalg.eigvals(np.nan_to_num(steps)) - 1).max(axis=1)
        if (stiffness := np.quantile(rates, 0.9)) > _STIFF_STEP:
            yield (
                f"The Euler steps are {stiffness:.2g} of the drift's fastest time scale, which biases the answer. "
                'Under Method, raise "steps".'
            )


def _poor_mixing(
    method: Any, problem: Problem, discretised: Discretised, path: Mixing, parameters: Mixing
) -> Iterator[str]:
    more_draws = method.raising(("method", "draws"), method.draws, 4 * method.draws)

    def describe(what: str, each: Mixing, index: Any) -> str:
        r_hat = apart(float(each.r_hat[index]), LARGEST_R_HAT, 4)
        sizes = {"for the mean": each.ess, "in the bulk": each.ess_bulk, "in the tails": each.ess_tail}
        listed = some([f"{int(size[index])} {where}" for where, size in sizes.items() if np.isfinite(size[index])])
        return Notice(
            f"The chains have not mixed for {what}: R-hat is {r_hat} (at most "
            f"{LARGEST_R_HAT} is wanted), and the effective sample size is {listed} (at least {SMALLEST_SAMPLE}). "
            'Under Method, raise "draws".',
            more_draws,
        )

    if path.is_poor.any():
        smallest = np.fmin.reduce([path.ess, path.ess_bulk, path.ess_tail])
        worst = np.unravel_index(np.argmin(np.where(path.is_poor, smallest, np.inf)), smallest.shape)
        place = discretised.describe(problem, int(worst[0]), int(worst[1]))
        yield describe(f"{problem.diffusion.states[worst[2]]} {place}", path, worst)
    for index in np.flatnonzero(parameters.is_poor & discretised.learned).tolist():
        yield describe(discretised.model.space.names[index], parameters, index)


def diagnose(method: Any, problem: Problem, discretised: Discretised, state: State) -> Diagnostics:
    """The warnings, the groups of draws, and the figures on mixing.

    A run that `iterations` cut short is judged on the draws that it has.
    """
    warnings = [
        *supplied_priors(discretised, state.weak, np.mean(state.chain_states.position.point, axis=0)),
        *_coarse_steps(discretised, state),
    ]
    chains, planned, _ = state.values.shape
    drawn = max(int(state.age), 0)
    names, learned = discretised.model.space.names, np.flatnonzero(discretised.learned).tolist()
    values = state.values[:, :drawn]
    groups = draw_groups(method, problem, discretised, state)
    if (complete := drawn * BLOCKS // planned) < _FEWEST_BLOCKS:
        stage = f"after only {drawn} draws" if drawn else "during warm-up"
        return Diagnostics([*warnings, f"The run ended {stage}, so the bands are rough and unchecked."], groups=groups)

    shape = state.blocks.shape[2:]
    variance = state.record.variance[: np.prod(shape)].reshape(shape)
    thinned = state.thinned[:, : drawn * state.thinned.shape[1] // planned]
    path, parameters = mixing(state.blocks[:, :complete], variance, values, thinned)
    warnings += _poor_mixing(method, problem, discretised, path, parameters)
    if divergences := int(state.divergences.sum()):
        text = (
            f"{divergences} of {chains * drawn} trajectories diverged, so part of the posterior may have been missed. "
            'Under Method, raise "acceptance"; or narrow the priors.'
        )
        wanted = 0.95 if method.acceptance < 0.95 else 0.99
        warnings.append(Notice(text, method.raising(("method", "acceptance"), method.acceptance, wanted)))
    variables: dict[str, Any] = {name: ("parameter", each[learned]) for name, each in parameters._asdict().items()}
    variables |= {
        "path_r_hat": ("state", np.fmax.reduce(path.r_hat, axis=(0, 1))),
        "path_ess": ("state", np.fmin.reduce(path.ess, axis=(0, 1))),
        "path_ess_bulk": ("state", np.fmin.reduce(path.ess_bulk, axis=(0, 1))),
        "path_ess_tail": ("state", np.fmin.reduce(path.ess_tail, axis=(0, 1))),
        "divergences": ("chain", state.divergences),
    }
    states = {"state": np.array(problem.diffusion.states, str)}
    coordinates = {"parameter": np.array(names, str)[learned], "chain": np.arange(chains), **states}
    curves = Curves({name: (("state",), each) for name, each in path._asdict().items()}, coordinates=states)
    groups["diagnostics"] = xr.Dataset(variables, coordinates)
    return Diagnostics(warnings, curves={"monte_carlo": curves}, groups=groups)
