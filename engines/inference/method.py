"""What every method is: its settings, and pure functions that one driver runs.

What only some methods do is in `engines.inference.capabilities`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.devices import DEVICES
from engines.inference.summary import Summary
from engines.limits import MOST_ITERATIONS
from engines.model.discretisation.discretised import Discretised
from engines.model.discretisation.mesh import MeshPlan
from engines.model.problem import Problem
from engines.settings import Settings, setting

State = Any
"""A pytree of arrays that only its method looks into."""


class Status(IntEnum):
    """How a step has left the fit. From `CONVERGED` on, the fit has ended."""

    RUNNING = 0
    NEW_PHASE = 1  # The next steps may cost far more than the last, so the driver starts a new, short chunk.
    CONVERGED = 2
    STALLED = 3  # Not converged, and further steps would not help.
    FAILED = 4


def first_status(*cases: tuple[Any, Status]) -> Int[Array, ""]:
    """That of the first case whose condition holds, and otherwise `RUNNING`."""
    conditions, statuses = zip(*cases, strict=True)
    return jnp.select(conditions, list(map(np.int32, statuses)), np.int32(Status.RUNNING))


class StepInfo(NamedTuple):
    """One row of the trace."""

    status: Int[Array, ""]
    objective: Float[Array, ""]
    values: Float[Array, " p"]
    diagnostics: dict[str, Float[Array, ""]]


class Curves(NamedTuple):
    """A further group for the result, which the driver puts on the user's time axis.

    Each entry is the names of its further dimensions, and an array: over series and nodes first in `over_time`,
    and over series first in `timeless`. The nodes are the grid's unless `time` gives others, which span the window.
    """

    over_time: Mapping[str, tuple[tuple[str, ...], Any]]
    timeless: Mapping[str, tuple[tuple[str, ...], Any]] = {}
    coordinates: Mapping[str, Any] = {}
    time: Float[np.ndarray, "series nodes"] | None = None


class Diagnostics(NamedTuple):
    """What a method has to say in words, and any further groups for the result."""

    warnings: Sequence[str] = ()
    failure: str = ""  # After `Status.FAILED`: the time, the cause and a remedy.
    curves: Mapping[str, Curves] = {}
    groups: Mapping[str, xr.Dataset] = {}  # Left out when each series is fitted alone.


class Evidence(NamedTuple):
    """What kind of figure a method gives for the log evidence, and what it calls the objective of its trace."""

    kind: str | None = None  # "exact", "estimate", "bound" or "approximate"; None if it gives no evidence.
    objective: str = "log evidence"
    parameters: str = "maximised"  # What becomes of learned parameters: "maximised" or "integrated".
    uses_priors: bool = True  # Whether the parameters' priors are part of the objective that it maximises.


class Takes(NamedTuple):
    """The unusual sorts of problem that a method knows. Any other is refused before its `declines` is asked."""

    no_state: bool = False  # A study with no prior.
    discrete_time: bool = True
    diffuse_start: bool = False  # A flat initial law on a state that is not measured at the window's start.
    bins: bool = False  # Counts in bins. The method must integrate their rate, which `log_weight` leaves out.
    exact_values: bool = False  # Measurements with an sd of 0, whose terms say that they are `is_exact`.
    random_effects: bool = True  # They have no noise, so the method must infer the joint law of the initial states.


class Plan(NamedTuple):
    """The time grid that a method wants for a problem, and the memory that it would take.

    Attributes:
        memory: Given the nodes in each series, about how many numbers the method holds at once, beside the data and
            the bands. Each count is under the setting that governs it, or under "" if that is the time grid.
        parts: Other methods that run within this one, whose limits apply too.
    """

    mesh: MeshPlan
    memory: Callable[[int], Mapping[str, float]] = lambda nodes: {}
    parts: Sequence["Method"] = ()


@dataclass(frozen=True, kw_only=True)
class Method(Settings):
    """The base of all methods. A new one is listed in `engines.methods`, and its docstring is shown to the user.

    The driver asks `declines` and `plan`, calls `init` once and `step` until the status ends the fit, calls
    `summarise` whenever it wants bands, and ends with `diagnose`. `init`, `step` and `summarise` are compiled, with
    the method as a constant, so they must be pure functions of their arguments. The rest runs on the host.
    """

    kind: ClassVar[str]  # Its name in a study file.
    evidence: ClassVar[Evidence] = Evidence()
    takes: ClassVar[Takes] = Takes()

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

    def declines(self, problem: Problem) -> str | None:
        """Why it cannot take `problem`, as a clause in lower case; None if it can."""
        return None

    def plan(self, problem: Problem) -> Plan:
        """The time grid and the memory that it needs for `problem`."""
        raise NotImplementedError

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        """The state before the first step, for the problem on its time grid."""
        raise NotImplementedError

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        """One iteration. It returns the next state, with the same shapes, and a row for the trace."""
        raise NotImplementedError

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        """The posterior that `state` stands for."""
        raise NotImplementedError

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        """What there is to say once the fit has ended. All the arrays are NumPy's.

        Args:
            status: How it ended. It is `STALLED` also when the iterations ran out, and `RUNNING` if it was stopped.
            summary: That of `state`, or None if the fit failed.
        """
        return Diagnostics()
