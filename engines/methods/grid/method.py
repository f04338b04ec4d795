"""The method `grid`: exact smoothing for one state or two, on cells that follow the posterior.

The forward Kolmogorov equation gives the filter and the evidence, the backward equation gives the likelihood of the
data to come, and their product is the posterior. These are eq. 7 to 9 of the paper on stochastic variational inference
for a Cox process's smoothing posterior, after Elliott and Malcolm (2005).

`sweep` solves the two equations, with the transition of `moves` and `kernel` and the likelihoods of `factors`. `frames`
places the cells, and `passes` repeats the sweep until they fit. `binned` and `sums` add counts in bins.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.inference.capabilities import Climbs
from engines.inference.method import Diagnostics, Evidence, Plan, Status, StepInfo, Takes
from engines.inference.normal_approximation import estimates, laplace_warnings
from engines.inference.summary import Summary
from engines.methods.grid import diagnostics, passes, readout, sums
from engines.methods.grid.frames import Frame, Lattice
from engines.methods.grid.passes import Phase, State
from engines.methods.grid.sweep import at, ranks
from engines.model.discretisation.discretised import Discretised, node_count
from engines.model.discretisation.mesh import MeshPlan, initial_meshes
from engines.model.problem import Model, Problem
from engines.settings import setting

_CELLS = {1: 128, 2: 32}
_STEPS = {1: 128, 2: 32}
_MOST_NUMBERS = 2**24  # Cells times nodes times series, before any refinement.
_KEPT_SUMS = 16  # With bins, one in this many cells of the second axis counts towards that.


@dataclass(frozen=True, kw_only=True)
class Grid(Climbs):
    """Exact smoothing for one state or two, with any prior and any likelihoods. The forward Kolmogorov equation
    carries the density of the state through the data, the backward equation carries the likelihood of the data
    to come, and their product is the posterior. Nothing is taken to be Gaussian: the bands are true quantiles,
    and the density can be skewed or have several peaks.

    The cells follow the posterior through time, and the method finds their bounds by itself. A last pass on
    coarser cells checks the answer, and a warning says if it moved.

    Parameters are learned by maximising the evidence with Newton's method. Their densities are a normal
    approximation on the unconstrained scale, and the bands leave out the uncertainty in them, unless "parameters" is
    set to integrated.
    """

    kind = "grid"
    title = "Exact grid"
    evidence = Evidence(kind="exact")
    takes = Takes(discrete_time=False, bins=True)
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
        """The number of cells along each state."""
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
                'a bin, give the width as "exposure" in place of "bin")'
            )
        largest = max((bins.count.max(initial=0) for bins in problem.bins), default=0)
        if sums.cells_for(largest) > sums.axis_size(self._lattice(problem.model).side):
            return f'a count of {largest:,.0f} in one bin needs "cells" of at least {sums.cells_for(largest):,}'
        mesh = self.plan(problem).mesh
        meshes = initial_meshes(problem, mesh)
        if len(meshes) * node_count(problem, meshes) * mesh.numbers_per_node > _MOST_NUMBERS:
            return 'its cells at every time step would not fit in memory; lower "cells" or "steps"'
        return None

    def plan(self, problem: Problem) -> Plan:
        diffusion = problem.diffusion
        is_exact = not (problem.model.losses or problem.bins or diffusion.uses_time or diffusion.why_not_gaussian())
        lattice = self._lattice(problem.model)
        kept_sums = sums.axis_size(lattice.side) // _KEPT_SUMS if problem.bins else 1
        steps = self.steps or _STEPS[diffusion.dimension]
        return Plan(
            MeshPlan(steps, 2, self.accuracy or None, is_exact=is_exact, numbers_per_node=lattice.size * kept_sums)
        )

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        return passes.begin(discretised, self._lattice(discretised.model))

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        state, status = passes.advance(discretised, self._lattice(discretised.model), state)
        point, posterior = state.optimiser.point, state.posterior
        objective = posterior.filtered.log_evidence.sum() + discretised.log_prior(point)
        return state, StepInfo(status, objective, discretised.natural(point), {"edge_mass": posterior.edge.max()})

    def objective_at(self, discretised: Discretised, state: State, point: Float[Array, " p"]) -> Float[Array, ""]:
        """The log evidence plus the log prior at `point`, from one pass of the filter."""
        return passes.explored_objective(discretised, self._lattice(discretised.model), state, point)

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        point, filtered = state.optimiser.point, state.posterior.filtered
        lattice = self._lattice(discretised.model)
        parameters = discretised.parameters(point)
        path, signals = jax.lax.map(
            lambda each: readout.bands(discretised.model, lattice, parameters, *each),
            (discretised.series, filtered.frames, filtered.mass),
        )
        return Summary(path, signals, estimates(discretised, point, state.covariance, key), filtered.log_evidence.sum())

    def densities(
        self,
        discretised: Discretised,
        state: State,
        series: Int[Array, ""],
        node: Int[Array, ""],
        values: Float[Array, "d points"],
    ) -> dict[str, Float[Array, "d points"]]:
        filtered = state.posterior.filtered
        frame, mass = at((filtered.frames, filtered.mass), (series, ranks(state.time[series])[node]))
        return {"grid": readout.density(self._lattice(discretised.model), frame, mass, values)}

    def resume(
        self, discretised: Discretised, fresh: State, old: State, nodes: Int[np.ndarray, "series nodes"]
    ) -> State:
        """Start from the earlier fit's frames, so that there is no need to explore."""
        each = [
            _interpolated(at(old.posterior.fitted, series), np.unique(old.time[series]), time)
            for series, time in enumerate(np.asarray(fresh.time))
        ]
        posterior = fresh.posterior._replace(fitted=jax.tree.map(lambda *leaves: np.stack(leaves), *each))
        optimiser = fresh.optimiser._replace(scale=old.optimiser.scale)
        phase: Any = np.full_like(fresh.phase, Phase.FIT)
        return fresh._replace(posterior=posterior, optimiser=optimiser, covariance=old.covariance, phase=phase)

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        if status == Status.FAILED:
            return Diagnostics(failure=diagnostics.failure(problem, discretised, state))
        lattice = self._lattice(discretised.model)
        more_cells = self.raising(("method", "cells"), lattice.side, max(2 * lattice.side, _CELLS[lattice.dimension]))
        warnings = list(diagnostics.warnings(problem, discretised, lattice, state, more_cells))
        if np.isfinite(state.optimiser.value):
            warnings += laplace_warnings(discretised, state.covariance)
        return Diagnostics(warnings, curves={"density": diagnostics.density_curves(problem, lattice, state)})


def _interpolated(frames: Frame, known: Float[np.ndarray, " times"], nodes: Float[np.ndarray, " nodes"]) -> Frame:
    """Frames at the distinct times of `nodes`. Their squared widths are interpolated, as a diffusion spreads."""
    wanted = np.unique(nodes)
    place = np.interp(np.pad(wanted, (0, len(nodes) - len(wanted)), "edge"), known, np.arange(len(known)))

    def between(values: Any) -> Any:
        share = (place % 1).reshape(-1, *[1] * (values.ndim - 1))
        return (1 - share) * values[np.floor(place).astype(int)] + share * values[np.ceil(place).astype(int)]

    scale = between(frames.scale)
    width = np.sqrt(between(np.sum(np.square(frames.scale), axis=2)))
    return Frame(between(frames.centre), scale * (width / np.linalg.norm(scale, axis=2))[..., None])
