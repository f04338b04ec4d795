"""The method `grid`."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.method import Method, Report, Review, Status, Summary
from engines.methods.grid import passes, readout, review, sums
from engines.methods.grid.frames import Frame, Lattice
from engines.methods.grid.passes import Phase, State
from engines.methods.grid.sweep import at, ranks
from engines.model.gridded import Gridded, node_count
from engines.model.mesh import MeshPlan, initial_meshes
from engines.model.problem import Model, Problem
from engines.normal_approximation import cautions, estimates
from engines.settings import setting

_CELLS = {1: 128, 2: 32}
_STEPS = {1: 128, 2: 32}
_MOST_NUMBERS = 2**24  # Cells times nodes times series, before any refinement.
_KEPT_SUMS = 16  # With bins, one in this many cells of the second axis counts towards that.


@dataclass(frozen=True, kw_only=True)
class Grid(Method):
    """Exact smoothing for one state or two, with any prior and any likelihoods. The forward Kolmogorov equation
    carries the density of the state through the data, the backward equation carries the likelihood of the data
    to come, and their product is the posterior. Nothing is taken to be Gaussian: the bands are true quantiles,
    and the density can be skewed or have several peaks.

    The cells follow the posterior through time, and the method finds their bounds by itself. A last pass on
    coarser cells checks the answer, and a warning says if it moved.

    Parameters are learned by climbing the evidence with Newton's method. Their densities are a normal
    approximation on the unconstrained scale, and the bands leave out the uncertainty in them.
    """

    kind = "grid"
    needs_continuous_time = True
    takes_bins = True
    title = "Exact grid"
    evidence_kind = "exact"
    merit = "with so few states the posterior can be computed exactly, whatever its shape"

    cells: int | None = setting(
        "integer",
        f"The cells along each state. Unless given, {_CELLS[1]} for one state and {_CELLS[2]} for two.",
        None,
        low=16,
        high=4096,
        expert=True,
    )
    steps: int | None = setting(
        "integer",
        f"The time steps to begin with. Unless given, {_STEPS[1]} for one state and {_STEPS[2]} for two.",
        None,
        low=1,
        high=10**6,
        expert=True,
        compiled=False,
    )
    accuracy: float = setting(
        "number",
        "Refine the time steps until their error is under this, in sd and in log evidence. 0: never.",
        0.005,
        low=0,
        expert=True,
        compiled=False,
    )

    def side(self, model: Model) -> int:
        return self.cells or _CELLS[model.diffusion.dimension]

    def _lattice(self, model: Model) -> Lattice:
        return Lattice(self.side(model), model.diffusion.positive)

    def preference(self, problem: Problem) -> int:
        return 70 if problem.diffusion.dimension == 1 else 20

    def declines(self, problem: Problem) -> str | None:
        if problem.diffusion.dimension > 2:
            return f"it takes one state or two, and there are {problem.diffusion.dimension}"
        if problem.bins and problem.diffusion.dimension + len(problem.bins) > 2:
            return (
                "with counts in bins it takes one state and one such column (where the rate changes little within "
                "a bin, give the width as `exposure` in place of `bin`)"
            )
        largest = max((bins.count.max(initial=0) for bins in problem.bins), default=0)
        if sums.cells_for(largest) > sums.axis_size(self._lattice(problem.model).side):
            return f"a count of {largest:,.0f} in one bin needs `cells` of at least {sums.cells_for(largest):,}"
        meshes = initial_meshes(problem, plan := self.plan(problem))
        if len(meshes) * node_count(problem, meshes) * plan.numbers_per_node > _MOST_NUMBERS:
            return "its cells at every time step would not fit in memory; lower `cells` or `steps`"
        return None

    def plan(self, problem: Problem) -> MeshPlan:
        diffusion = problem.diffusion
        is_exact = not (problem.model.losses or problem.bins or diffusion.uses_time or diffusion.why_not_gaussian())
        lattice = self._lattice(problem.model)
        return MeshPlan(
            self.steps or _STEPS[diffusion.dimension],
            2,
            self.accuracy or None,
            is_exact=is_exact,
            numbers_per_node=lattice.size * (sums.axis_size(lattice.side) // _KEPT_SUMS if problem.bins else 1),
        )

    def init(self, gridded: Gridded, key: PRNGKeyArray) -> State:
        return passes.begin(gridded, self._lattice(gridded.model))

    def step(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> tuple[State, Report]:
        state, status = passes.advance(gridded, self._lattice(gridded.model), state)
        point, posterior = state.search.point, state.posterior
        objective = posterior.filtered.log_evidence.sum() + gridded.log_prior(point)
        return state, Report(status, objective, gridded.natural(point), {"edge_mass": posterior.edge.max()})

    def summarise(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> Summary:
        point, filtered, lattice = state.search.point, state.posterior.filtered, self._lattice(gridded.model)
        parameters = gridded.parameters(point)
        path, signals = jax.lax.map(
            lambda each: readout.bands(gridded.model, lattice, parameters, *each),
            (gridded.series, filtered.frames, filtered.mass),
        )
        return Summary(path, signals, estimates(gridded, point, state.spread, key), filtered.log_evidence.sum())

    def densities(
        self,
        gridded: Gridded,
        state: State,
        series: Int[Array, ""],
        node: Int[Array, ""],
        values: Float[Array, "d points"],
    ) -> dict[str, Float[Array, "d points"]]:
        filtered = state.posterior.filtered
        frame, mass = at((filtered.frames, filtered.mass), (series, ranks(state.time[series])[node]))
        return {"grid": readout.density(self._lattice(gridded.model), frame, mass, values)}

    def resume(self, gridded: Gridded, fresh: State, old: State, nodes: Int[np.ndarray, "series nodes"]) -> State:
        each = [
            _interpolated(at(old.posterior.fitted, series), np.unique(old.time[series]), time)
            for series, time in enumerate(np.asarray(fresh.time))
        ]
        posterior = fresh.posterior._replace(fitted=jax.tree.map(lambda *leaves: np.stack(leaves), *each))
        search, phase = fresh.search._replace(scale=old.search.scale), np.full_like(fresh.phase, Phase.FIT)
        return fresh._replace(posterior=posterior, search=search, spread=old.spread, phase=phase)  # type: ignore[arg-type]

    def review(self, problem: Problem, gridded: Gridded, state: State, status: Status) -> Review:
        if status == Status.FAILED:
            return Review(failure=review.failure(problem, gridded, state))
        lattice = self._lattice(gridded.model)
        warnings = list(review.warnings(problem, gridded, lattice, state))
        warnings += cautions(gridded, state.spread) if np.isfinite(state.search.value) else []
        return Review(warnings, curves={"density": review.density_curves(problem, lattice, state)})


def _interpolated(frames: Frame, known: Float[np.ndarray, " times"], nodes: Float[np.ndarray, " nodes"]) -> Frame:
    """Frames at the distinct times of `nodes`. Their squared widths are interpolated, as a diffusion spreads."""
    wanted = np.unique(nodes)
    place = np.interp(np.pad(wanted, (0, len(nodes) - len(wanted)), "edge"), known, np.arange(len(known)))

    def between(values: Any) -> Any:
        share = (place % 1).reshape(-1, *[1] * (values.ndim - 1))
        return (1 - share) * values[np.floor(place).astype(int)] + share * values[np.ceil(place).astype(int)]

    scale, width = between(frames.scale), np.sqrt(between(np.sum(np.square(frames.scale), axis=2)))
    return Frame(between(frames.centre), scale * (width / np.linalg.norm(scale, axis=2))[..., None])
