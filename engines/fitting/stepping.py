"""One method on one grid, stepped in compiled chunks."""

import copy
import math
import time
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.inference.capabilities import (
    Answer,
    HasDensities,
    LoadsNetwork,
    Precomputes,
    Searches,
    SettlesFirst,
    WarmStarts,
    iteration_limit,
)
from engines.inference.method import Diagnostics, Method, State, Status, StepInfo
from engines.inference.normal_approximation import LaplaceCovariance, laplace_warnings
from engines.inference.summary import Summary
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem
from engines.numerics.ordered import matching_nodes
from engines.results.derived import completed
from engines.runtime import Program, compile_ahead, on_device, on_host

CHUNK_SECONDS = 0.1
SCAN_POINTS = 16  # The most points at which one call evaluates the objective.
_LONGEST_CHUNK = 256
_FIRST_HELD_CHUNK = 32  # Steps that learn nothing are cheap.


def _key(seed: Int[Array, ""], purpose: int) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed), purpose)


@Program
def _derive(method: Precomputes, discretised: Discretised) -> Any:
    return method.derive(discretised)


@Program
def _init(method: Method, discretised: Discretised, seed: Int[Array, ""]) -> State:
    return method.init(discretised, _key(seed, 0))


@Program
def _advance(
    method: Method,
    discretised: Discretised,
    state: State,
    seed: Int[Array, ""],
    first: Int[Array, ""],
    count: Int[Array, ""],
) -> tuple[State, StepInfo, Int[Array, ""]]:
    """Up to `count` steps. A step's key depends on its number alone, so chunking cannot change the result."""

    @jax.jit  # Traced once, for its shapes and for the loop.
    def step(state: State, number: Int[Array, ""]) -> tuple[State, StepInfo]:
        return method.step(discretised, state, jax.random.fold_in(_key(seed, 1), number))

    def proceed(carry: tuple[State, StepInfo, Array]) -> tuple[State, StepInfo, Array]:
        state, rows, taken = carry
        state, info = step(state, first + taken)
        return state, jax.tree.map(lambda column, entry: column.at[taken].set(entry), rows, info), taken + 1

    def goes_on(carry: tuple[State, StepInfo, Array]) -> Array:
        _, rows, taken = carry
        return (taken < count) & (rows.status[taken - 1] == Status.RUNNING)

    _, row = jax.eval_shape(step, state, first)
    rows = jax.tree.map(lambda entry: jnp.zeros((_LONGEST_CHUNK, *entry.shape), entry.dtype), row)
    return jax.lax.while_loop(goes_on, proceed, (state, rows, jnp.zeros_like(count)))


@Program
def _objectives(
    method: Searches, discretised: Discretised, state: State, values: Float[Array, "points p"], count: Int[Array, ""]
) -> Float[Array, " points"]:
    """The objective at the first `count` rows of `values`, which are on the natural scale."""

    def evaluate(row: Array, found: Array) -> Array:
        point = discretised.model.space.unconstrain(values[row], discretised.learned)
        return found.at[row].set(method.objective_at(discretised, state, point))

    return jax.lax.fori_loop(0, count, evaluate, jnp.zeros(len(values)))


@Program.light
def _summarise(method: Method, discretised: Discretised, state: State, seed: Int[Array, ""]) -> Summary:
    return completed(discretised, method.summarise(discretised, state, _key(seed, 2)))


@Program
def _densities(
    method: HasDensities,
    discretised: Discretised,
    state: State,
    series: Int[Array, ""],
    node: Int[Array, ""],
    values: Array,
) -> dict[str, Array]:
    return method.densities(discretised, state, series, node, values)


@dataclass(eq=False)
class Stepper:
    """The state of one method on one time grid. Call `start`, and then `advance` until it `is_done`.

    Attributes:
        discretised: The problem, as NumPy arrays.
        taken: The number of steps so far.
        canvas: The same problem on a denser grid. If there is one, the summaries are made on it.
        holds: Whether the parameters stay where they start. The method must be one that `SettlesFirst`.
        values: The parameters after the last step, on their natural scale.
        objective: The objective after the last step.
    """

    method: Method
    discretised: Discretised
    seed: int
    state: State = None
    status: Status = Status.RUNNING
    taken: int = 0
    canvas: Discretised | None = None
    holds: bool = False

    def __post_init__(self) -> None:
        self.values: Float[np.ndarray, " p"] = np.asarray(self.discretised.values)
        self.objective = -math.inf
        self._drawn: Stepper | None = None
        self.summary_seconds = 0.0  # How long the last summary took.
        self._on_device = on_device(self.discretised, self.method.device)
        self._seed = np.int64(self.seed)
        self._chunk = 1  # The steps in the next chunk.
        self._earlier: State = None  # The state before the last chunk.
        self._summary: Summary | None = None

    @property
    def is_done(self) -> bool:
        return self.status >= Status.CONVERGED

    @property
    def is_direct(self) -> bool:
        """Whether one pass gives the answer at given parameters, with no inner iterations."""
        model = self.discretised.model
        return not model.diffusion.states or (model.is_gaussian and isinstance(self.method, SettlesFirst))

    @property
    def must_compile(self) -> bool:
        """Whether `start` will have to compile."""
        if self._must_derive and not _derive.is_ready(self.method, self._on_device):
            return True
        if not _init.is_ready(self.method, self._inputs(), self._seed):
            return True
        self._begin()
        return not _advance.is_ready(*self._arguments(1))

    @property
    def _must_derive(self) -> bool:
        return (
            self._on_device.derived is None
            and isinstance(self.method, Precomputes)
            and self.method.derives(self.discretised)
        )

    def _inputs(self) -> Discretised:
        if self._must_derive:
            self._on_device = replace(self._on_device, derived=_derive(self.method, self._on_device))
        return self._on_device

    def _begin(self) -> None:
        if self.state is None:
            self.state = _init(self.method, self._inputs(), self._seed)

    def start(self, previous: "Stepper | None" = None) -> None:
        """Begin afresh, or from what is still of use in a `previous` fit of the same model."""
        if previous is not None and self.discretised.learned.any() and (reached := previous._estimate()) is not None:
            self._start_at(reached, np.asarray(previous.discretised.learned))
        self._begin()
        if isinstance(self.method, LoadsNetwork) and self.method.trained is not None:
            self.state = on_device(self.method.adopt(self.discretised, self.host_state()), self.method.device)
        if previous is not None and isinstance(self.method, WarmStarts):
            pairs = zip(previous.discretised.series.time, self.discretised.series.time, strict=True)
            nodes = np.stack([matching_nodes(old, new) for old, new in pairs])
            resumed = self.method.resume(self.discretised, self.host_state(), previous.host_state(), nodes)
            self.state = on_device(resumed, self.method.device)
        if self.canvas is None:
            _summarise.anticipate(self.method, self._on_device, self.state, self._seed)
        elif not _advance.is_ready(*self._arguments(1)):
            compile_ahead(Stepper(self.method, self.canvas, self.seed, holds=True).start)
        _advance.prepare(*self._arguments(1))

    def restarted(self, values: Float[np.ndarray, " p"]) -> "Stepper":
        """A stepper like this one that has started afresh from other `values` of the parameters."""
        other = Stepper(self.method, self.discretised.with_values(values), self.seed, canvas=self.canvas)
        other._on_device = replace(other._on_device, derived=self._on_device.derived)
        other.start()
        return other

    def held_at(self, values: Float[np.ndarray, " p"], neighbour: "Stepper | None" = None) -> "Stepper":
        """A stepper that learns nothing and stays at `values`. It starts from `neighbour`, or else from this one."""
        other = self._changed(values, np.zeros(len(values), bool))
        if self.is_direct:
            other._begin()
        elif neighbour is None and isinstance(self.method, SettlesFirst):
            other._begin()  # On the same grid, the fresh state need not leave the device.
            nodes = np.broadcast_to(np.arange(self.discretised.capacity), self.discretised.series.time.shape)
            other.state = self.method.resume(other.discretised, other.state, self.host_state(), nodes)
        else:
            other.start(neighbour or self)
        return other

    def with_state(self, state: State) -> "Stepper":
        """A stepper like this one, whose `objectives` start from another `state`."""
        return self._changed(self.discretised.values, self.discretised.learned, state)

    def _changed(self, values: Any, learned: Any, state: State = None) -> "Stepper":
        """One that has taken no step, and shares the data that are on the device."""
        other = copy.copy(self)
        other.discretised, other.values = self.discretised.with_values(values, learned), np.asarray(values)
        other._on_device = self._on_device.with_values(values, learned)
        other.state, other._earlier, other._summary, other._drawn, other.canvas = state, None, None, None, None
        other.status, other.taken, other.holds, other._chunk = Status.RUNNING, 0, False, _FIRST_HELD_CHUNK
        return other

    def drawn(self) -> "Stepper":
        """The stepper that stands for this one in a result: itself, or one on the `canvas` at its parameters."""
        if self.canvas is None:
            return self
        if self._drawn is None:
            self._drawn = Stepper(self.method, self.canvas, self.seed, holds=True)
            self._drawn.start(self)
            while not self._drawn.is_done:
                self._drawn.advance()
        if self._drawn.status != Status.FAILED:
            self._drawn.status = self.status
        self._drawn.taken = self.taken
        return self._drawn

    def _estimate(self) -> Float[np.ndarray, " p"] | None:
        if isinstance(self.method, Searches):  # Its estimate is the point that it has climbed to.
            return self.values
        reached = self.summary().parameters
        return None if reached is None else np.asarray(reached.estimate)

    def _start_at(self, estimate: Float[np.ndarray, " p"], was_learned: Bool[np.ndarray, " p"]) -> None:
        if self.holds:  # An estimate that has been rounded to an end of its range must stay there.
            low, high = np.array([(domain.low, domain.high) for domain in self.discretised.model.space.domains]).T
            estimate = np.clip(estimate, np.nextafter(low + 1e-300, high), np.nextafter(high - 1e-300, low))
        pairs = zip(self.discretised.model.space.domains, estimate, strict=True)
        is_inside = np.array([domain.low < value < domain.high for domain, value in pairs], bool)
        values = np.where(self.discretised.learned & was_learned & is_inside, estimate, self.discretised.values)
        self.discretised = self.discretised.with_values(values)
        self._on_device = on_device(self.discretised, self.method.device)
        self.values, self.state = values, None

    def _arguments(self, count: int) -> tuple[Any, ...]:
        return self.method, self._on_device, self.state, self._seed, np.int64(self.taken), np.int64(count)

    def advance(self, at_most: int | None = None, seconds: float = CHUNK_SECONDS) -> StepInfo:
        """Step for about so many `seconds`. The result has a row for each step, of which there are `at_most`."""
        count = min(self._chunk, at_most or self._chunk, iteration_limit(self.method) - self.taken)
        began = time.perf_counter()
        self._earlier = self.state
        self.state, rows, taken = _advance(*self._arguments(count))
        rows, taken = on_host((rows, taken))
        pace = (time.perf_counter() - began) / taken
        self.taken += int(taken)
        self.status = Status(rows.status[taken - 1])
        if self.holds and self.status == Status.NEW_PHASE:
            self.status = Status.CONVERGED
        self.values, self.objective = rows.values[taken - 1].copy(), float(rows.objective[taken - 1])
        self._summary = self._drawn = None
        # The next chunk should last `seconds` at this pace, but a few steps are a poor guide, so it grows gradually.
        growth = 4 * (seconds / CHUNK_SECONDS) ** 2
        self._chunk = int(max(1, min(seconds / pace, growth * count, _LONGEST_CHUNK)))
        if self.status == Status.NEW_PHASE:
            self._chunk = 1
        if not self.is_done and self.taken >= iteration_limit(self.method):
            self.status = Status.STALLED
        return jax.tree.map(lambda column: column[:taken].copy(), rows)

    def summary(self) -> Summary:
        """The posterior that the present state stands for, as NumPy arrays."""
        if self._summary is None and self.canvas is not None:
            self._summary = self.drawn().summary()
            self.summary_seconds = 2 * self.drawn().summary_seconds  # Its steps take about as long again.
        if self._summary is None:
            arguments = self.method, self._on_device, self.state, self._seed
            _summarise.prepare(*arguments)
            began = time.perf_counter()
            self._summary = on_host(_summarise(*arguments))
            self.summary_seconds = time.perf_counter() - began
        return self._summary

    def answers(self) -> list[Answer]:
        """The fit, for whatever is to test it."""
        return [Answer(self._on_device, self.discretised, self.state, self.summary())]

    def earlier_summary(self) -> Summary:
        """The summary of the state before the last chunk."""
        if self.canvas is not None:
            return self.summary()
        return on_host(_summarise(self.method, self._on_device, self._earlier, self._seed))

    def objectives(self, values: Float[np.ndarray, "points p"]) -> Float[np.ndarray, " points"]:
        """The objective of a method that `Searches`, at up to `SCAN_POINTS` values of the parameters."""
        padded = np.zeros((SCAN_POINTS, values.shape[1]))
        padded[: len(values)] = values
        found = _objectives(self.method, self._on_device, self.state, padded, np.int64(len(values)))
        return np.asarray(found)[: len(values)]

    def quick_log_evidence(self, values: Float[np.ndarray, " p"]) -> float:
        """The objective at `values` without the parameters' priors."""
        return float(self._changed(values, np.zeros(len(values), bool), self.state).objectives(values[None])[0])

    def covariance(self) -> LaplaceCovariance | None:
        """The normal approximation to the parameters, if the method's state has one."""
        found = getattr(self.state, "covariance", None)
        return on_host(found) if isinstance(found, LaplaceCovariance) else None

    @property
    def is_at_maximum(self) -> bool:
        """False if the objective is known to curve upwards in some direction, as it does at a saddle."""
        covariance = self.covariance() if isinstance(self.method, Searches) else None
        return covariance is None or bool(covariance.is_maximum)

    def densities(self, series: int, node: int, values: Float[np.ndarray, "d points"]) -> dict[str, np.ndarray]:
        """The method's own densities of each state at one node, by a legend's name. Some methods have none."""
        if not isinstance(self.method, HasDensities):
            return {}
        place = np.int64(series), np.int64(node)
        return on_host(_densities(self.method, self._on_device, self.state, *place, values))

    def diagnose(self, problem: Problem) -> Diagnostics:
        """What the method has to say of the present state."""
        summary = None if self.status == Status.FAILED else self.summary()
        found = self.method.diagnose(problem, self.discretised, self.host_state(), self.status, summary)
        covariance = self.covariance() if self.holds and summary is not None else None
        if covariance is None or not (self.status == Status.CONVERGED or covariance.factor.any()):
            return found
        # The method has learned nothing on this grid, so it says nothing of the covariance that it was handed.
        return found._replace(warnings=[*laplace_warnings(self.discretised, covariance), *found.warnings])

    def host_state(self) -> State:
        """The state, as NumPy arrays."""
        return on_host(self.state)
