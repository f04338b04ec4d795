"""What a sampler has to say when it ends. Everything here runs on the host."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.errors import some
from engines.method import Curves, Review
from engines.methods.sampling.diagnostics import BLOCKS, LARGEST_R_HAT, SMALLEST_SAMPLE, Mixing, mixing
from engines.methods.sampling.state import State
from engines.methods.sampling.target import WeakPrior
from engines.model.gridded import Gridded
from engines.model.problem import Problem

_FEWEST_BLOCKS = 4
_STIFF_STEP = 0.2  # The step times the drift's fastest rate. Euler's stationary sd is then 5% too large.
_FAR = 3.0  # In sd of a supplied prior.


def failure(problem: Problem, gridded: Gridded, state: State) -> str:
    chain = int(np.argmin(np.isfinite(state.walkers.log_density)))
    shares, path = np.asarray(state.walkers.shares[chain]), np.asarray(state.walkers.path[chain])
    moves = state.tuning.laplace.guide.move
    broken = ~np.isfinite(np.sum(moves.offset, axis=-1) + np.sum(moves.loadings, axis=(-2, -1)))
    if len(faults := np.argwhere(broken if broken.any() else ~np.isfinite(shares + path.sum(axis=-1)))) == 0:
        return "The log density has no finite slope at any start. Look for a root or a logarithm of zero."
    place = gridded.describe(problem, *faults[0])
    if not np.isfinite(path[tuple(faults[0])]).all():
        return f"The path overflows or is undefined {place}. Check the drift and the noise there, or raise `steps`."
    return (
        f"No starting path was found: those tried are impossible {place}, where a gate is missed, a rate is not "
        "positive or a formula is undefined. Check the likelihoods there, or bring the prior nearer the data."
    )


def supplied_priors(gridded: Gridded, weak: WeakPrior, centre: Float[np.ndarray, " p"]) -> Iterator[str]:
    names, laws, distance = gridded.model.space.names, [], np.abs(centre - weak.centre) / weak.sd
    for index in np.flatnonzero(weak.applies).tolist():
        domain = gridded.model.space.domains[index]
        scale = "logit" if np.isfinite(domain.high - domain.low) else "log" if domain.is_bounded else "own"
        laws.append(f"{domain.name} Normal({weak.centre[index]:.3g}, {weak.sd[index]:.3g}) on its {scale} scale")
    if laws:
        yield f"It needs proper priors, so weak ones were centred on the starting values: {some(laws)}."
    for index in np.flatnonzero(weak.applies & (distance > _FAR)).tolist():
        yield f"{names[index]} is far out in that prior, which may hold it back. Start it nearer, or give a prior."


def _coarse_steps(gridded: Gridded, state: State) -> Iterator[str]:
    guide = state.tuning.laplace.guide
    if gridded.model.diffusion.why_not_gaussian() and len(steps := guide.matrix[guide.move.length > 0]):
        rates = np.abs(np.linalg.eigvals(np.nan_to_num(steps)) - 1).max(axis=1)
        if (stiffness := np.quantile(rates, 0.9)) > _STIFF_STEP:
            yield (
                f"The Euler steps are {stiffness:.2g} of the drift's fastest time scale, which biases the answer. "
                "Raise `steps`."
            )


def _poor_mixing(problem: Problem, gridded: Gridded, path: Mixing, parameters: Mixing) -> Iterator[str]:
    def describe(what: str, each: Mixing, index: Any) -> str:
        return (
            f"The chains have not mixed for {what}: R-hat is {each.r_hat[index]:.3f} (at most {LARGEST_R_HAT} is "
            f"wanted) and the effective sample size {each.ess[index]:.0f} (at least {SMALLEST_SAMPLE}). Raise `draws`."
        )

    if path.is_poor.any():
        worst = np.unravel_index(np.argmin(np.where(path.is_poor, path.ess, np.inf)), path.ess.shape)
        place = gridded.describe(problem, int(worst[0]), int(worst[1]))
        yield describe(f"{problem.diffusion.states[worst[2]]} {place}", path, worst)
    for index in np.flatnonzero(parameters.is_poor & gridded.learned).tolist():
        yield describe(gridded.model.space.names[index], parameters, index)


def review(problem: Problem, gridded: Gridded, state: State) -> Review:
    """A run that `iterations` cut short is judged on the draws that it has."""
    warnings = [
        *supplied_priors(gridded, state.weak, np.mean(state.walkers.position.point, axis=0)),
        *_coarse_steps(gridded, state),
    ]
    (chains, planned, _), drawn = state.values.shape, max(int(state.age), 0)
    names, learned = gridded.model.space.names, np.flatnonzero(gridded.learned).tolist()
    values, numbering = state.values[:, :drawn], {"chain": np.arange(chains), "draw": np.arange(drawn)}
    draws: dict[str, Any] = {names[index]: (("chain", "draw"), values[..., index]) for index in learned}
    groups = {"posterior": xr.Dataset(draws, numbering if learned else {})}
    if (complete := drawn * BLOCKS // planned) < _FEWEST_BLOCKS:
        stage = f"after only {drawn} draws" if drawn else "during warm-up"
        return Review([*warnings, f"The run ended {stage}, so the bands are rough and unchecked."], groups=groups)

    shape = state.blocks.shape[2:]
    path, parameters = mixing(
        state.blocks[:, :complete], state.record.variance[: np.prod(shape)].reshape(shape), values
    )
    warnings += _poor_mixing(problem, gridded, path, parameters)
    if divergences := int(state.divergences.sum()):
        warnings.append(
            f"{divergences} of {chains * drawn} trajectories diverged, so part of the posterior may have been missed. "
            "Raise `acceptance`, or narrow the priors."
        )
    variables: dict[str, Any] = {name: ("parameter", each[learned]) for name, each in parameters._asdict().items()}
    variables |= {
        "path_r_hat": ("state", np.fmax.reduce(path.r_hat, axis=(0, 1))),
        "path_ess": ("state", np.fmin.reduce(path.ess, axis=(0, 1))),
        "divergences": ("chain", state.divergences),
    }
    states = {"state": np.array(problem.diffusion.states, str)}
    coordinates = {"parameter": np.array(names, str)[learned], "chain": numbering["chain"], **states}
    curves = Curves({name: (("state",), each) for name, each in path._asdict().items()}, coordinates=states)
    groups["diagnostics"] = xr.Dataset(variables, coordinates)
    return Review(warnings, curves={"monte_carlo": curves}, groups=groups)
