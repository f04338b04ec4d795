"""What a method is: its settings, and pure functions that one driver runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.devices import DEVICES
from engines.errors import Where
from engines.limits import MOST_ITERATIONS, LimitError, check_count, check_memory
from engines.model.gridded import Gridded, numbers_at_node
from engines.model.mesh import MeshPlan, rough_node_count
from engines.model.problem import Problem
from engines.settings import Settings, setting

LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)

State = Any
"""A pytree of arrays that only its method looks into."""


class Status(IntEnum):
    RUNNING = 0
    NEW_PHASE = 1  # The next steps may cost far more than the last, so the driver starts a new, short chunk.
    CONVERGED = 2
    STALLED = 3  # Not converged, and further steps would not help.
    FAILED = 4


def first_status(*cases: tuple[Any, Status]) -> Int[Array, ""]:
    """That of the first case whose condition holds, and otherwise `RUNNING`."""
    conditions, statuses = zip(*cases, strict=True)
    return jnp.select(conditions, list(map(np.int32, statuses)), np.int32(Status.RUNNING))


class Report(NamedTuple):
    """One row of the trace."""

    status: Int[Array, ""]
    objective: Float[Array, ""]
    values: Float[Array, " p"]
    diagnostics: dict[str, Float[Array, ""]]


class Bands(NamedTuple):
    """Marginals at every node, of the states or of the signals. The quantiles are at `LEVELS`.

    Those of an `Intensity` may be None: they are then a log-normal law's, and are worked out for the result alone.
    """

    mean: Float[Array, "series nodes k"]
    sd: Float[Array, "series nodes k"]
    quantiles: Float[Array, "series nodes k levels"]


class Estimates(NamedTuple):
    """The parameters on their natural scale. Only the entries of learned ones are read."""

    estimate: Float[Array, " p"]
    sd: Float[Array, " p"]
    draws: Float[Array, "chain draw p"]
    axis: Float[Array, "p points"]
    density: Float[Array, "p points"]


class Intensity(NamedTuple):
    """Of each type of a Hawkes process, at times of its own. `baseline` is what it would be with no excitation."""

    time: Float[Array, "series points"]
    bands: Bands
    baseline: Float[Array, "series #points types"]
    integrals: Float[Array, "series nodes types"] | None  # Of a fit's mean, over the step from each node of its grid.


class Summary(NamedTuple):
    path: Bands
    signals: Bands
    parameters: Estimates | None = None
    log_evidence: Float[Array, ""] | None = None
    evidence_error: Float[Array, ""] | None = None  # The Monte Carlo standard error.
    samples: Float[Array, "series nodes d samples"] | None = None
    extras: Any = None  # Arrays for the method's own `curves`.
    intensity: Intensity | None = None  # Over a hidden baseline, the driver fills it in.


class Curves(NamedTuple):
    """A further group for the result, which the driver puts on the user's time axis.

    Each entry is the names of its further dimensions, and an array: over series and nodes first in `over_time`,
    and over series first in `timeless`. The nodes are the grid's unless `time` gives others, which span the window.
    """

    over_time: Mapping[str, tuple[tuple[str, ...], Any]]
    timeless: Mapping[str, tuple[tuple[str, ...], Any]] = {}
    coordinates: Mapping[str, Any] = {}
    time: Float[np.ndarray, "series nodes"] | None = None


class Review(NamedTuple):
    """What a method has to say in words, and any further groups for the result."""

    warnings: Sequence[str] = ()
    failure: str = ""  # After `Status.FAILED`: the time, the cause and a remedy.
    curves: Mapping[str, Curves] = {}
    groups: Mapping[str, xr.Dataset] = {}  # Left out when each series is fitted alone.


@dataclass(frozen=True, kw_only=True)
class Method(Settings):
    """A new method subclasses this and is listed in `engines.methods`. Its docstring is shown to the user.

    `derive`, `init`, `step`, `summarise` and `densities` are compiled, with the method as a constant. The rest runs
    on the host.
    """

    kind: ClassVar[str]
    objective: ClassVar[str] = "log evidence"
    evidence_kind: ClassVar[str | None] = None  # exact, estimate, bound or approximate
    evidence_parameters: ClassVar[str] = "maximised"  # What becomes of learned parameters; or "integrated".
    is_fast: ClassVar[bool] = False  # Fast enough to refit as a slider moves.
    needs_state: ClassVar[bool] = True  # It takes no study without a prior.
    needs_continuous_time: ClassVar[bool] = False
    takes_bins: ClassVar[bool] = False  # It integrates the rate of counts in bins, which `log_weight` leaves out.
    uses_priors: ClassVar[bool] = True  # When it maximises, they are part of its objective.
    merit: ClassVar[str] = ""  # Why it suits a problem that it accepts.

    iterations: int = setting(
        "integer",
        "The most iterations on one time grid.",
        500,
        low=1,
        high=MOST_ITERATIONS,
        expert=True,
        compiled=False,
    )

    per_series: bool = setting(
        "boolean", "Learn the parameters for each series alone, and not pooled.", False, expert=True, compiled=False
    )

    device: str = setting(
        "text", "Where it computes. auto: a GPU if JAX has one.", "auto", choices=DEVICES, expert=True
    )

    trained: Any = field(
        default=None, compare=False, repr=False
    )  # The group `network` of the result that `loads` names.

    @property
    def loads(self) -> str | None:
        """The file of an earlier result with a trained network, which the caller reads into `trained`."""
        return None

    @property
    def most_iterations(self) -> int:
        return self.iterations

    @property
    def divides_work(self) -> bool:
        """Whether its operations on arrays are long enough to gain by being divided among a CPU's cores."""
        return True

    def preference(self, problem: Problem) -> int:
        """`auto` takes the highest of the methods that accept `problem`, and never one with 0."""
        return 0

    def refusal(self, problem: Problem) -> str | None:
        """Its `mismatch` with `problem`, or else the limit that it would pass."""
        try:
            if not (mismatch := self.mismatch(problem)):
                self.check_size(problem)
        except LimitError as error:
            return error.clause
        return mismatch

    def mismatch(self, problem: Problem) -> str | None:
        """What `declines` says, if the problem is of a sort that the method knows at all."""
        if self.needs_state and not problem.diffusion.states:
            return "there is no hidden state"
        if self.needs_continuous_time and problem.diffusion.is_discrete:
            return "the prior is in discrete time"
        if problem.bins and not self.takes_bins:
            return (
                "it cannot integrate a rate over a bin (where the rate changes little within one, "
                "give the width as `exposure` in place of `bin`)"
            )
        return self.declines(problem)

    def declines(self, problem: Problem) -> str | None:
        """Why it cannot take `problem`, as a clause in lower case; None if it can."""
        return None

    def check_size(self, problem: Problem) -> None:
        """Raise a `LimitError`, under the setting at fault, if the fit would be too large. It makes no mesh."""
        plan, series = self.plan(problem), problem.dataset.series_count
        nodes, specs = rough_node_count(problem, plan), self.specs()
        is_set = nodes > 2 * rough_node_count(problem, MeshPlan(per_gap=8))
        grid: Where = next((("method", key) for key in ("resolution", "steps") if is_set and key in specs), ("data",))
        check_count("time steps in all series", series * nodes, *grid)
        width = len(problem.path_names) + len(problem.signals)
        numbers = {grid: float(series * nodes * (numbers_at_node(problem) + 2 * (2 + len(LEVELS)) * width))}
        for key, count in self.footprint(problem, nodes).items():
            where = ("method", key) if key and (not is_set or getattr(self, key) != specs[key].default) else grid
            numbers[where] = numbers.get(where, 0) + count
        check_memory(numbers)

    def footprint(self, problem: Problem, nodes: int) -> Mapping[str, float]:
        """About how many numbers it holds at once, with `nodes` in each series, beside the data and the bands.

        Each is under the setting that governs it, or under "" if that is the time grid.
        """
        return {}

    def resolve(self, problem: Problem) -> tuple["Method", str]:
        """The method that will run in its place, and why, if that is another."""
        return self, ""

    def restate(self, problem: Problem) -> Problem:
        """The same posterior, states and signals, in the form that this method computes with."""
        return problem

    def plan(self, problem: Problem) -> MeshPlan:
        raise NotImplementedError

    def mesh_plan(self, problem: Problem) -> MeshPlan:
        """Its `plan`; but a prior in discrete time has nodes at the rows alone."""
        return MeshPlan() if problem.diffusion.is_discrete else self.plan(problem)

    def rehearsal(self, problem: Problem, seed: int) -> Problem | None:
        """Simulated series to train on beside the data, which the driver lays out in `Gridded.training`."""
        return None

    def derives(self, gridded: Gridded) -> bool:
        return False

    def derive(self, gridded: Gridded) -> Any:
        """If it `derives`: large arrays that no step changes. Compiled code finds them in `Gridded.derived`."""
        raise NotImplementedError

    def init(self, gridded: Gridded, key: PRNGKeyArray) -> State:
        raise NotImplementedError

    def adopt(self, gridded: Gridded, state: State) -> State:
        """A fresh state, with the `trained` network in it."""
        raise NotImplementedError

    def step(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> tuple[State, Report]:
        raise NotImplementedError

    def summarise(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> Summary:
        raise NotImplementedError

    def densities(
        self,
        gridded: Gridded,
        state: State,
        series: Int[Array, ""],
        node: Int[Array, ""],
        values: Float[Array, "d points"],
    ) -> dict[str, Float[Array, "d points"]]:
        """The marginal density of each state at one node, on evenly spaced `values`, under a name for a legend."""
        return {}

    def resume(self, gridded: Gridded, fresh: State, old: State, nodes: Int[np.ndarray, "series nodes"]) -> State:
        """A `fresh` state, given what is still of use from a finished run on other values or a coarser mesh.

        `nodes` is the old node for each new one. The parameters already start where that run left them.
        """
        return fresh

    def curves(self, problem: Problem, summary: Summary) -> Mapping[str, Curves]:
        """Further groups for the result, from the last summary."""
        return {}

    def doubts(self, problem: Problem, summary: Summary) -> list[str]:
        """Further warnings, from the last summary."""
        return []

    def review(self, problem: Problem, gridded: Gridded, state: State, status: Status) -> Review:
        """The arrays are NumPy's. `status` is `STALLED` also when the iterations ran out."""
        return Review()
