"""One method on one grid, stepped in compiled chunks."""

import time
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.intensity import over_baseline
from engines.method import Method, Report, Review, State, Status, Summary
from engines.model.gridded import Gridded
from engines.model.problem import Problem
from engines.runtime import Program, on_device, on_host

CHUNK_SECONDS = 0.1
_LONGEST_CHUNK = 256


def _key(seed: Int[Array, ""], purpose: int) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed), purpose)


@Program
def _derive(method: Method, gridded: Gridded) -> Any:
    return method.derive(gridded)


@Program
def _init(method: Method, gridded: Gridded, seed: Int[Array, ""]) -> State:
    return method.init(gridded, _key(seed, 0))


@Program
def _advance(
    method: Method, gridded: Gridded, state: State, seed: Int[Array, ""], first: Int[Array, ""], count: Int[Array, ""]
) -> tuple[State, Report, Int[Array, ""]]:
    """Up to `count` steps. A step's key depends on its number alone, so chunking cannot change the result."""

    @jax.jit  # Traced once, for its shapes and for the loop.
    def step(state: State, number: Int[Array, ""]) -> tuple[State, Report]:
        return method.step(gridded, state, jax.random.fold_in(_key(seed, 1), number))

    def proceed(carry: tuple[State, Report, Array]) -> tuple[State, Report, Array]:
        state, reports, taken = carry
        state, report = step(state, first + taken)
        return state, jax.tree.map(lambda column, entry: column.at[taken].set(entry), reports, report), taken + 1

    def goes_on(carry: tuple[State, Report, Array]) -> Array:
        _, reports, taken = carry
        return (taken < count) & (reports.status[taken - 1] == Status.RUNNING)

    _, row = jax.eval_shape(step, state, first)
    reports = jax.tree.map(lambda entry: jnp.zeros((_LONGEST_CHUNK, *entry.shape), entry.dtype), row)
    return jax.lax.while_loop(goes_on, proceed, (state, reports, jnp.zeros_like(count)))


@Program
def _summarise(method: Method, gridded: Gridded, state: State, seed: Int[Array, ""]) -> Summary:
    summary = method.summarise(gridded, state, _key(seed, 2))
    if gridded.model.process is None or summary.intensity is not None:
        return summary
    values = gridded.values if summary.parameters is None else summary.parameters.estimate
    return summary._replace(intensity=over_baseline(gridded, values, gridded.series.time, summary.signals))


@Program
def _densities(
    method: Method, gridded: Gridded, state: State, series: Int[Array, ""], node: Int[Array, ""], values: Array
) -> dict[str, Array]:
    return method.densities(gridded, state, series, node, values)


@dataclass(eq=False)
class Stepper:
    """`gridded` holds NumPy arrays. `start` must come first."""

    method: Method
    gridded: Gridded
    seed: int
    state: State = None
    status: Status = Status.RUNNING
    taken: int = 0

    def __post_init__(self) -> None:
        self._on_device, self._seed, self._chunk = on_device(self.gridded, self.method.device), np.int64(self.seed), 1
        self._summary: Summary | None = None
        self.summary_seconds, self._earlier = 0.0, None

    @property
    def is_done(self) -> bool:
        return self.status >= Status.CONVERGED

    @property
    def must_compile(self) -> bool:
        if self._must_derive and not _derive.is_ready(self.method, self._on_device):
            return True
        if not _init.is_ready(self.method, self._inputs(), self._seed):
            return True
        self._begin()
        return not _advance.is_ready(*self._arguments(1))

    @property
    def _must_derive(self) -> bool:
        return self._on_device.derived is None and self.method.derives(self.gridded)

    def _inputs(self) -> Gridded:
        if self._must_derive:
            self._on_device = replace(self._on_device, derived=_derive(self.method, self._on_device))
        return self._on_device

    def _begin(self) -> None:
        if self.state is None:
            self.state = _init(self.method, self._inputs(), self._seed)

    def start(self, previous: "Stepper | None" = None) -> None:
        """Begin afresh, or from what is still of use in a `previous` fit of the same model."""
        if previous is not None and self.gridded.learned.any() and (reached := previous.summary().parameters):
            self._start_at(np.asarray(reached.estimate), np.asarray(previous.gridded.learned))
        self._begin()
        if self.method.trained is not None:
            self.state = on_device(self.method.adopt(self.gridded, self.host_state()), self.method.device)
        if previous is not None:
            pairs = zip(previous.gridded.series.time, self.gridded.series.time, strict=True)
            nodes = np.stack([_matching_nodes(old, new) for old, new in pairs])
            resumed = self.method.resume(self.gridded, self.host_state(), previous.host_state(), nodes)
            self.state = on_device(resumed, self.method.device)
        _advance.prepare(*self._arguments(1))

    def _start_at(self, estimate: Float[np.ndarray, " p"], was_learned: Bool[np.ndarray, " p"]) -> None:
        pairs = zip(self.gridded.model.space.domains, estimate, strict=True)
        is_inside = np.array([domain.low < value < domain.high for domain, value in pairs], bool)
        values = np.where(self.gridded.learned & was_learned & is_inside, estimate, self.gridded.values)
        self.gridded = eqx.tree_at(lambda gridded: gridded.values, self.gridded, values)
        self._on_device, self.state = on_device(self.gridded, self.method.device), None

    def _arguments(self, count: int) -> tuple[Any, ...]:
        return self.method, self._on_device, self.state, self._seed, np.int64(self.taken), np.int64(count)

    def advance(self, at_most: int | None = None, seconds: float = CHUNK_SECONDS) -> Report:
        """Step for about so many `seconds`. The report has a row for each step."""
        count = min(self._chunk, at_most or self._chunk, self.method.most_iterations - self.taken)
        began = time.perf_counter()
        self._earlier, (self.state, reports, taken) = self.state, _advance(*self._arguments(count))
        reports, taken = on_host((reports, taken))
        pace = (time.perf_counter() - began) / taken
        self.taken += int(taken)
        self.status = Status(reports.status[taken - 1])
        self._summary = None
        growth = 4 * (seconds / CHUNK_SECONDS) ** 2
        self._chunk = int(max(1, min(seconds / pace, growth * count, _LONGEST_CHUNK)))
        if self.status == Status.NEW_PHASE:
            self._chunk = 1
        if not self.is_done and self.taken >= self.method.most_iterations:
            self.status = Status.STALLED
        return jax.tree.map(lambda column: column[:taken].copy(), reports)

    def summary(self) -> Summary:
        if self._summary is None:
            arguments = self.method, self._on_device, self.state, self._seed
            _summarise.prepare(*arguments)
            began = time.perf_counter()
            self._summary = on_host(_summarise(*arguments))
            self.summary_seconds = time.perf_counter() - began
        return self._summary

    def earlier_summary(self) -> Summary:
        """From before the last chunk."""
        return on_host(_summarise(self.method, self._on_device, self._earlier, self._seed))

    def densities(self, series: int, node: int, values: Float[np.ndarray, "d points"]) -> dict[str, np.ndarray]:
        place = np.int64(series), np.int64(node)
        return on_host(_densities(self.method, self._on_device, self.state, *place, values))

    def review(self, problem: Problem) -> Review:
        review = self.method.review(problem, self.gridded, self.host_state(), self.status)
        if self.status == Status.FAILED:
            return review
        return review._replace(
            warnings=[*review.warnings, *self.method.doubts(problem, self.summary())],
            curves={**review.curves, **self.method.curves(problem, self.summary())},
        )

    def host_state(self) -> State:
        return on_host(self.state)


def _matching_nodes(old: Any, new: Any) -> Int[np.ndarray, " nodes"]:
    """For each new node, the old one at its time and with its rank among ties, or else the one before it."""
    first, last = np.searchsorted(old, new), np.searchsorted(old, new, "right") - 1
    return np.minimum(first + np.arange(len(new)) - np.searchsorted(new, new), last)
