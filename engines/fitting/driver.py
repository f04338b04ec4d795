"""The one driver: it fits a problem by any method, as a generator of snapshots."""

import time
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from engines.devices import device_name, find_device
from engines.fitting.endings import at_estimates, on_ending, what_went_wrong
from engines.fitting.integration.integrating import Integrated, integrate
from engines.fitting.integration.notices import not_integrated
from engines.fitting.integration.target import NotIntegrable
from engines.fitting.padding import PaddedShapes, lay_out_first, sparse_meshes
from engines.fitting.per_series import SeriesStepper
from engines.fitting.refinement import Refiner
from engines.fitting.search.climbs import Found
from engines.fitting.search.findings import peaks_group, rows_to_best, search_warnings
from engines.fitting.search.searching import search, wants_search
from engines.fitting.stepping import Stepper
from engines.fitting.streaming import AnyStepper, Stream
from engines.inference.capabilities import SettlesFirst, Vets, asks_to_integrate, can_refit, resolved, restated
from engines.inference.method import Method, Status
from engines.inference.suitability import check_suits, mesh_plan
from engines.model.discretisation.discretised import Discretised, lay_out, node_count
from engines.model.discretisation.mesh import Mesh, initial_meshes
from engines.model.problem import Problem
from engines.results.derived import model_diagnostics
from engines.results.snapshot import Snapshot
from engines.results.tree import Heading, curves_group

_UNWATCHED_SECONDS = 2.0
_ENDINGS = {Status.CONVERGED: "converged", Status.STALLED: "unconverged", Status.FAILED: "failed"}


class Fit(Stream):
    """A fit in progress. Iterating over it does the work: to pause is to wait, and to stop is to leave off.

    The method is stepped on a time grid until it ends, and a search for higher peaks may follow. If it converged and
    asks for an accuracy, the grid is refined and the method starts again from its answer, until the grid no longer
    matters. Where the evidence is exact on any grid, the parameters are learned once, and finer grids only draw.
    A method that was chosen for the user may then be vetted, and another start again in its place. Last, if the method
    asks for it, the parameters are integrated out.

    Args:
        problem: What is to be fitted.
        method: How. An `InputError` says if it cannot take the problem.
        seed: The same problem, method and seed give the same result.
        heading: What the results say of their study.
        previous: A finished fit. If it differs in the values of its parameters alone, this one starts from its
            answer, on the same time grid and with the same compiled code.

    Attributes:
        method: The method that runs, which for `auto` is the one that it chose, or the one that has taken over.
        stated: The problem in the form that the method computes with.
        integrated: The average over the parameters, if there is one. `stepper` stays at their mode.
        is_refit: Whether it starts from `previous`.
        least_nodes: Set it before the fit to pad the time grid to so many nodes.
        padded_like: Set it before the fit to another problem's shapes, to share that problem's compiled code.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        seed: int = 0,
        *,
        heading: Heading | None = None,
        previous: "Fit | None" = None,
    ) -> None:
        self.problem = problem
        self.seed = seed
        chosen, reason = resolved(method, problem)
        check_suits(chosen, problem)
        self._set_method(chosen, problem)
        self._vetter = method if isinstance(method, Vets) and method.vets(chosen) else None

        heading = heading or Heading()
        first = Snapshot(
            problem=problem,
            method=self.method,
            heading=heading,
            status="running",
            device=device_name(find_device(self.method.device)),
            reason=reason,
            warnings=heading.notes,
        )
        super().__init__(first)
        self.integrated: Integrated | None = None
        self.least_nodes = 0
        self.padded_like: PaddedShapes | None = None

        self._previous = previous if previous and self._can_start_from(previous) else None
        self.is_refit = self._previous is not None
        self._snapshots = self._work()

    def _set_method(self, method: Method, problem: Problem) -> None:
        """Get ready to fit by `method`, from the starting values of `problem`."""
        self.method, self.stated = method, restated(method, problem)
        self._plan = mesh_plan(self.method, self.stated)
        self._meshes: Sequence[Mesh] = initial_meshes(self.stated, self._plan)
        self._is_per_series = self.method.per_series and len(self._meshes) > 1
        self._holds = self._plan.is_exact and isinstance(self.method, SettlesFirst) and bool(self.stated.learned)
        self._learner: tuple[Sequence[Mesh], AnyStepper] | None = None  # If finer grids hold the parameters.
        self._found: Sequence[Found] = ()
        self._unrefined: AnyStepper | None = None  # Kept only until it has been vetted.

    def __iter__(self) -> Iterator[Snapshot]:
        return self._snapshots

    @property
    def has_answer(self) -> bool:
        """Whether the fit has ended by itself, and without failing."""
        return self.latest.status in ("converged", "unconverged")

    def finish(self) -> Snapshot:
        """Run to the end, and give the last snapshot. With nobody watching, the bands are worked out less often."""
        self.quiet_seconds = 0.0 if self._is_per_series else _UNWATCHED_SECONDS
        for _ in self:
            pass
        return self.latest

    def stop(self) -> Snapshot:
        """End the work where it is, and give the last snapshot. Call it from the thread that iterates."""
        self._snapshots.close()
        if self.latest.is_finished:
            return self.latest
        if self._stepper is None or not self._stepper.taken:
            return self._publish(status="stopped")
        self.catch_up()
        return self._conclude("stopped")

    def node_count(self) -> int:
        """The nodes of the present time grid in the longest series, before any padding."""
        return node_count(self.stated, self._meshes)

    def first_shapes(self) -> PaddedShapes:
        """Before the fit: the padded sizes that it will start with."""
        return PaddedShapes.of(self._lay_out(None))

    def _can_start_from(self, other: "Fit") -> bool:
        pairs = zip(self._meshes, other._meshes, strict=False)
        return (
            other.latest.status == "converged"
            and can_refit(other.method)
            and (self.method, self.problem.model) == (other.method, other.problem.model)
            and self._is_per_series == other._is_per_series
            and len(self._meshes) == len(other._meshes)
            and all(np.array_equal(mine.anchors, theirs.anchors) for mine, theirs in pairs)
            and [len(each.time) for each in self.problem.points] == [len(each.time) for each in other.problem.points]
        )

    def _work(self) -> Generator[Snapshot, None, None]:
        ending, grid_warning = yield from self._fit()
        if self._vetter is not None and (yield from self._is_replaced(self._vetter, ending)):
            ending, grid_warning = yield from self._fit()
        if asks_to_integrate(self.method) and self.stated.learned and ending != "failed":
            ending = ending if (yield from self._integrate()) else "unconverged"
        yield self._conclude(ending, grid_warning)

    def _fit(self) -> Generator[Snapshot, None, tuple[str, str]]:
        """Fit on one time grid after another, each started from the last. It returns the ending, and any warning."""
        # A refit keeps the grid that the previous fit refined.
        refiner = Refiner(replace(self._plan, accuracy=None) if self.is_refit else self._plan)
        meshes = yield from (self._start_refit() if self.is_refit else self._start_afresh())
        yield from self._iterate("running")
        if not self.is_refit and wants_search(self.stepper):
            yield from self._search()
        if self._holds:
            self._learner = meshes, self.stepper
        self._stepper = self.stepper.drawn()
        self._unrefined = self.stepper if self._vetter else None
        while self.stepper.status == Status.CONVERGED and self.latest.summary is not None:
            finer = refiner.next_meshes(self._meshes, self.stepper.discretised, self.latest.summary)
            if finer is None:
                break
            yield self._publish(status="refining")
            earlier, self._meshes = self.stepper, finer
            discretised = self._lay_out(earlier)
            if self._holds and discretised.capacity != earlier.discretised.capacity:
                discretised = replace(discretised, free=())  # A new size compiles again, so leave out the learning.
            yield from self._start(discretised, earlier, holds=self._holds)
            yield from self._iterate("refining")
        is_saddle = self.stepper.status == Status.CONVERGED and not self.stepper.is_at_maximum
        return "unconverged" if is_saddle else _ENDINGS[self.stepper.status], refiner.warning

    def _is_replaced(self, vetter: Vets, ending: str) -> Generator[Snapshot, None, bool]:
        """Have the fit vetted. If it does not stand, clear it away, and get ready for the method that takes over."""
        stepper, has_converged = self.stepper, ending == "converged"
        if ending == "unconverged" and stepper.taken >= (getattr(vetter, "iterations", None) or np.inf):
            return False  # The user has cut it short.
        yield self._publish(status="testing")
        steppers, self._unrefined = dict.fromkeys([self._unrefined or stepper, stepper]), None
        grids = [each.answers() for each in steppers] if has_converged else []
        trouble = "" if has_converged else what_went_wrong(self.method, stepper.diagnose(self.stated).failure, ending)
        ruling = yield from self._paced(vetter.vet(self.problem, self.method, grids, trouble, self.seed))
        reason = f"{self.latest.reason}\n{ruling.words}".strip()
        self._publish(reason=reason, warnings=[*self.latest.warnings, *ruling.warnings])
        if ruling.successor is None:
            return False
        self._set_method(ruling.successor, at_estimates(self.problem, grids[-1] if grids else []))
        self._stepper = self._vetter = self.padded_like = None
        self.is_refit = False
        blank = Snapshot(self.problem, self.method, self.latest.heading, "running", self.latest.device)
        self.latest = replace(blank, reason=reason, warnings=self.latest.warnings, seconds=self.latest.seconds)
        return True

    def _start_afresh(self) -> Generator[Snapshot, None, Sequence[Mesh]]:
        """Make the first stepper, and return the meshes that it learns on."""
        dense = self._lay_out(None)
        is_free_to_split = self._holds and not self.least_nodes and self.padded_like is None
        if is_free_to_split and (sparse := sparse_meshes(self.stated, self._meshes, self._plan, dense.capacity)):
            yield from self._start(lay_out(self.stated, sparse, is_tight=True), None, canvas=replace(dense, free=()))
            return sparse
        yield from self._start(dense, None)
        return self._meshes

    def _start_refit(self) -> Generator[Snapshot, None, Sequence[Mesh]]:
        """The same for a refit, whose arrays have the shapes of the previous fit's."""
        previous, self._previous = self._previous, None  # Otherwise a chain of refits would keep them all in memory.
        assert previous is not None
        self._meshes, drawn = previous._meshes, previous.stepper
        if previous._learner is None or drawn.discretised.learns:
            yield from self._start(self._lay_out(drawn), drawn)
            return self._meshes
        (meshes, learner), self._holds = previous._learner, True
        shaped = learner.discretised
        sparse = lay_out(self.stated, meshes, shaped.capacity, shaped.free, is_tight=True)
        yield from self._start(sparse, learner, canvas=replace(self._lay_out(drawn), free=()))
        return meshes

    def _search(self) -> Iterator[Snapshot]:
        """Look for higher peaks, and move to the highest. The first climb's bands stand meanwhile."""
        first = self.stepper
        yield self._publish(status="searching")
        self._found = yield from self._paced(search(self.stated, first, self._plan.cost_per_node))
        began = time.perf_counter()
        best = [each.best.stepper for each in self._found]
        self._stepper = first.with_members(best) if isinstance(first, SeriesStepper) else best[0]
        if any(each.trace for each in self._found):
            self._renew_bands()
            self._extend_trace(rows_to_best(self._found, self.latest.trace[-1]), time.perf_counter() - began)
        self._publish(has_searched=True, seconds=self.latest.seconds + time.perf_counter() - began)

    def _integrate(self) -> Generator[Snapshot, None, bool]:
        """Publish the fit at the mode, and then the average over the parameters. It returns whether that was had."""
        at_mode = self._publish(status="integrating")
        yield at_mode
        learner = self._learner[1] if self._learner else self.stepper
        try:
            work = integrate(self.stated, self.stepper, learner, self._found)
            self._adopt((yield from self._paced(work, self._adopt)))
        except NotIntegrable as cause:
            self.integrated = None
            warnings = [*at_mode.warnings, not_integrated(str(cause))]
            self._publish(summary=at_mode.summary, built={}, integration={}, warnings=warnings)
        return self.integrated is not None

    def _adopt(self, integrated: Integrated) -> None:
        self.integrated = integrated
        self._publish(summary=integrated.summary, built={}, integration=integrated.attributes)

    def _start(self, discretised: Discretised, earlier: AnyStepper | None, **options: Any) -> Iterator[Snapshot]:
        """Make a stepper with those `options`. If it must compile, a snapshot says so first."""
        kind: Any = SeriesStepper if self._is_per_series else Stepper
        self._stepper = stepper = kind(self.method, discretised, self.seed, **options)
        if stepper.must_compile:
            yield self._publish(status="compiling")
        stepper.start(earlier)

    def _lay_out(self, earlier: AnyStepper | None) -> Discretised:
        if earlier is None:
            discretised = lay_out_first(self.stated, self._meshes, self.method, self._plan, self.seed, self.least_nodes)
        else:
            discretised = lay_out(self.stated, self._meshes, earlier.discretised.capacity, earlier.discretised.free)
        if self.padded_like is not None:
            return self.padded_like.holding(self.stated, self._meshes, discretised)
        return discretised

    def _conclude(self, ending: str, grid_warning: str = "") -> Snapshot:
        """The last snapshot of the fit, with all that the method and the model have to say of it."""
        self._stepper = stepper = self.stepper.drawn()
        summary = self.latest.summary
        diagnostics = stepper.diagnose(self.stated)

        warnings = [*self.latest.warnings, *search_warnings(self.problem, self._found, self.integrated is not None)]
        if self.integrated is None:
            warnings += diagnostics.warnings
        else:
            warnings += [each for each in diagnostics.warnings if not each.endswith(tuple(self.integrated.outdated))]
            warnings += self.integrated.warnings
        if grid_warning:
            warnings.append(grid_warning)
        has_found_peak = any(each.best.has_converged for each in self._found) and not self._is_per_series
        may_blame_start = not self.is_refit and not has_found_peak
        failure, first = on_ending(self.latest, stepper.status, stepper.taken, diagnostics.failure, may_blame_start)
        warnings = [*first, *warnings]

        groups = {**diagnostics.groups, **peaks_group(self.problem, self._found)}
        nodes = np.asarray(stepper.discretised.series.time)
        for name, curves in diagnostics.curves.items():
            groups[name] = curves_group(self.problem, self.latest.heading, nodes, curves)

        if summary is not None:
            is_refined = self._plan.accuracy is not None
            of_model = model_diagnostics(self.problem, stepper.discretised, summary, bool(failure), is_refined)
            warnings += of_model.warnings
            groups |= of_model.groups
        return self._publish(status=ending, warnings=warnings, failure=failure, groups=groups)
