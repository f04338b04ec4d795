"""What only some methods do. A method has a capability by defining its members; it need not inherit anything."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Array, Float, Int

from engines.inference.method import Method, State
from engines.inference.summary import Summary
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem
from engines.settings import setting


@runtime_checkable
class Candidate(Protocol):
    """A method that `auto` may choose."""

    merit: ClassVar[str]  # Why it suits a problem that it accepts, as a clause in lower case.

    def preference(self, problem: Problem) -> int:
        """`auto` takes the highest of the methods that accept `problem`, and never one with 0."""


@runtime_checkable
class Resolves(Protocol):
    """A method that may have another run in its place."""

    def resolve(self, problem: Problem) -> tuple[Method, str]:
        """The method that will run, and why, if the user should be told."""


class Answer(NamedTuple):
    """A converged fit of all the series, or of one if each has parameters of its own."""

    discretised: Discretised  # On the device, as `state` is.
    on_host: Discretised
    state: State
    summary: Summary


class Ruling(NamedTuple):
    """What becomes of a fit that has been vetted."""

    words: str  # One line, for the user.
    successor: Method | None = None  # The method that is to fit again, if the fit does not stand.
    warnings: Sequence[str] = ()


@runtime_checkable
class Vets(Resolves, Protocol):
    """A method that stands by the one that runs in its place, and may send in another once that has ended."""

    def vets(self, chosen: Method) -> bool:
        """Whether the fits of `chosen` are to be vetted."""

    def vet(
        self, problem: Problem, chosen: Method, grids: Sequence[Sequence[Answer]], trouble: str, seed: int
    ) -> Generator[None, None, Ruling]:
        """Rule on a fit, with pauses.

        Args:
            grids: The answers on the first time grid and, if that was refined, on the last.
            trouble: If the fit has not converged, a sentence that says so. There are then no answers.
        """


@runtime_checkable
class Provisional(Protocol):
    """A method that `auto` tries first because it is fast, and gives up if its answer does not hold."""

    is_provisional: ClassVar[bool]


@runtime_checkable
class Restates(Protocol):
    """A method that computes with a problem in another form."""

    def restate(self, problem: Problem) -> Problem:
        """The same posterior, states and signals, in that form."""


@runtime_checkable
class WarmStarts(Protocol):
    """A method that can make use of an earlier fit, at other values of the parameters or on a coarser grid."""

    def resume(
        self, discretised: Discretised, fresh: State, old: State, nodes: Int[np.ndarray, "series nodes"]
    ) -> State:
        """The `fresh` state, with what is still of use in the `old` one. `nodes` is the old node for each new one.

        The parameters already start where the earlier fit left them.
        """


@runtime_checkable
class Refits(WarmStarts, Protocol):
    """A method whose warm start is fast enough to follow a slider."""

    is_fast: ClassVar[bool]


@runtime_checkable
class SettlesFirst(WarmStarts, Protocol):
    """A method whose first phase finds the path at the starting values, and ends with `Status.NEW_PHASE`.

    The driver ends it there to draw the path at estimates from another grid, whose covariance `resume` carries over.
    """

    settles_first: ClassVar[bool]


@runtime_checkable
class Searches(Protocol):
    """A method that maximises a deterministic objective, so that the driver can scan it for other peaks."""

    def objective_at(self, discretised: Discretised, state: State, point: Float[Array, " p"]) -> Float[Array, ""]:
        """The log evidence plus the log prior at the unconstrained `point`, as cheaply as the method can give it.

        It is NaN or -inf where it is undefined. Inner iterations may start from the fitted `state`. It is compiled.
        """


@runtime_checkable
class HasDensities(Protocol):
    """A method that knows more of a marginal than its moments and quantiles."""

    def densities(
        self,
        discretised: Discretised,
        state: State,
        series: Int[Array, ""],
        node: Int[Array, ""],
        values: Float[Array, "d points"],
    ) -> dict[str, Float[Array, "d points"]]:
        """The density of each state at one node, on evenly spaced `values`, by a legend's name. It is compiled."""


@runtime_checkable
class Precomputes(Protocol):
    """A method with large arrays that no step changes. Compiled code finds them in `Discretised.derived`."""

    def derives(self, discretised: Discretised) -> bool:
        """Whether this problem has any."""

    def derive(self, discretised: Discretised) -> Any:
        """Those arrays. It is compiled."""


@runtime_checkable
class TrainsOnSimulations(Protocol):
    """A method that trains on simulated series beside the data. It finds them in `Discretised.training`."""

    def training_set(self, problem: Problem, seed: int) -> Problem | None:
        """The simulated series, or None if it needs none."""


@runtime_checkable
class Proposes(Protocol):
    """A method whose fit can serve the particle filter as a proposal."""

    def fitted_proposal(
        self, discretised: Discretised, state: State, index: Int[Array, ""], scheme: str, strength: Any
    ) -> Any:
        """The Feynman-Kac model of the series with that index, whose guidance is scaled by `strength`."""


@runtime_checkable
class CountsIterations(Protocol):
    """A method whose limit on iterations is not simply its setting `iterations`."""

    @property
    def most_iterations(self) -> int:
        """That limit."""


@dataclass(frozen=True, kw_only=True)
class Climbs(Method):
    """The base of a method that `Searches`. It is a class, since it brings settings for what the driver adds."""

    parameters: str = setting(
        "text",
        "maximised: the bands are for the best values of the learned parameters. integrated: the bands, the draws and "
        "the evidence average over their posterior.",
        "maximised",
        choices=("maximised", "integrated"),
        compiled=False,
    )

    search: bool = setting(
        "boolean",
        "After the first climb, look for higher peaks on all the scales of the data.",
        True,
        expert=True,
        compiled=False,
    )


@dataclass(frozen=True, kw_only=True)
class LoadsNetwork(Method):
    """The base of a method that can start from a trained network. It is a class, since it brings a field."""

    trained: Any = field(default=None, compare=False, repr=False)  # The group `network` of the result in `loads`.

    @property
    def loads(self) -> str | None:
        """The file of an earlier result, which the caller reads into `trained`; None if it needs none."""
        raise NotImplementedError

    def adopt(self, discretised: Discretised, state: State) -> State:
        """A fresh state, with the `trained` network in it."""
        raise NotImplementedError


def resolved(method: Method, problem: Problem) -> tuple[Method, str]:
    """The method that will run when `method` is asked for, and why, if the user should be told."""
    return method.resolve(problem) if isinstance(method, Resolves) else (method, "")


def restated(method: Method, problem: Problem) -> Problem:
    """`problem` in the form that `method` computes with."""
    return method.restate(problem) if isinstance(method, Restates) else problem


def training_set(method: Method, problem: Problem, seed: int) -> Problem | None:
    """Any simulated series that `method` trains on."""
    return method.training_set(problem, seed) if isinstance(method, TrainsOnSimulations) else None


def iteration_limit(method: Method) -> int:
    """The most steps that `method` may take on one time grid."""
    return method.most_iterations if isinstance(method, CountsIterations) else method.iterations


def asks_to_integrate(method: Method) -> bool:
    """Whether the driver is to integrate over the parameters, once `method` has found their mode."""
    return isinstance(method, Climbs) and method.parameters == "integrated"


def can_refit(method: Method) -> bool:
    """Whether `method` is refitted as a slider moves."""
    return isinstance(method, Refits) and method.is_fast
