"""The one driver: it runs any method as a generator of snapshots."""

import time
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from engines.devices import device_name, find_device
from engines.errors import InputError, suggest, within
from engines.forecast.parts import check_forecast, forecast_parts
from engines.forecast.settings import Forecast
from engines.kernels import excitation_warnings
from engines.marginals import marginals
from engines.method import Method, Report, Status, Summary
from engines.methods.auto import alternatives, check_suits
from engines.model.gridded import Gridded, lay_out, node_count, padded_size
from engines.model.mesh import Mesh, initial_meshes
from engines.model.problem import Problem
from engines.per_series import SeriesStepper
from engines.projections import Projections, project
from engines.refinement import Refiner
from engines.rehearsal import Room, lay_out_with
from engines.rescaling import rescaled_intervals
from engines.result import Heading, curves_group
from engines.sequel import Sequel
from engines.snapshot import Snapshot
from engines.stepping import CHUNK_SECONDS, Stepper
from engines.variations import Variations

_SPARE_NUMBERS = 4096  # Small problems get room to refine in, since padding costs less than compiling again.
_UNWATCHED_SECONDS = 2.0
_SUMMARY_GAPS = 3, 40  # The least and the most stepping between two summaries, in multiples of the time that one takes.
_ENDINGS = {Status.CONVERGED: "converged", Status.STALLED: "unconverged", Status.FAILED: "failed"}


class Run:
    """A fit in progress. Iterating over it does the work: to pause is to wait, and to stop is to leave off.

    Given a `previous`, finished run that differs in the values of its parameters alone, it starts from there, on
    the same time grid and with the same compiled code. `steps_per_snapshot` may be set at any time, to watch
    single steps, and so may `quiet_seconds`, the least time between two sets of bands. Neither changes the result.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        seed: int = 0,
        *,
        heading: Heading | None = None,
        projections: Projections | None = None,
        variations: Variations | None = None,
        forecast: Forecast | None = None,
        sequels: Sequence[Sequel] = (),
        previous: "Run | None" = None,
    ) -> None:
        self.problem, self.seed, self._sequels = problem, seed, sequels
        self.steps_per_snapshot: int | None = None
        self.quiet_seconds, self._is_behind = 0.0, False
        self.room: Room | None = None  # Another problem's padded sizes, so as to share its compiled code.
        self.method, reason = method.resolve(problem)
        check_suits(self.method, problem)
        heading, device = heading or Heading(), device_name(find_device(self.method.device))
        self.latest = Snapshot(problem, self.method, heading, "running", device, reason=reason, warnings=heading.notes)
        if projections:
            projections.check(list(problem.parameters))
        if forecast:
            check_forecast(problem, forecast)
        self._forecast, self._projections, self._stated = forecast, projections, self.method.restate(problem)
        self._plan = self.method.mesh_plan(self._stated)
        self._meshes: Sequence[Mesh] = initial_meshes(self._stated, self._plan)
        with within("variations"):
            self._variations, varied = variations, variations.methods(self.method, problem) if variations else []
        self._others = [Run(problem, each, seed, heading=heading) for each in varied]
        # With room for the largest of them, they can all share compiled code.
        self._least_capacity = max((node_count(run._stated, run._meshes) for run in self._others), default=0)
        self._is_split = self.method.per_series and len(self._meshes) > 1
        self._previous = previous if previous and previous._can_start(self) else None
        self.is_refit = self._previous is not None
        self._stepper: Stepper | SeriesStepper | None = None
        self.rivals: Sequence[Run] = ()  # The finished runs of its `[comparison]`.
        for sequel in sequels:
            with within(sequel.section):
                sequel.check(self)
        self._snapshots = self._work()

    def __iter__(self) -> Iterator[Snapshot]:
        return self._snapshots

    def finish(self) -> Snapshot:
        """Run to the end. With nobody watching, the bands are worked out less often on the way."""
        self.quiet_seconds = 0.0 if self._is_split else _UNWATCHED_SECONDS
        for _ in self:
            pass
        return self.latest

    def stop(self) -> Snapshot:
        """End the run where it is. Call it from the thread that iterates."""
        self._snapshots.close()
        if self.latest.is_finished:
            return self.latest
        if self._stepper is None or not self._stepper.taken:
            return self._publish(status="stopped")
        self.catch_up()
        return self._conclude(self._stepper, "", "stopped")

    def catch_up(self) -> Snapshot:
        """The latest snapshot with the bands of its own iteration. Where bands are costly, those on the way lag."""
        if self._is_behind and self._stepper and self._keep(self._stepper.summary(), self._stepper):
            self._is_behind = False
        return self.latest

    def project(self, settings: Projections | None = None) -> Iterator[Snapshot]:
        """After the run: its last snapshot again and again, as the group `projections` fills in."""
        if isinstance(self._stepper, Stepper) and self.latest.summary and self._has_answer:
            for group in project(self.problem, self._stepper, self.latest.summary, settings or Projections()):
                yield self._add("projections", group)

    def marginals(self, times: Sequence[Any]) -> xr.Dataset:
        """After the run: the densities at the nodes nearest to `times`, laid out as the result's `marginals`."""
        if not (self._stepper and self._has_answer):
            raise InputError("There are marginal densities only once a run has ended with an answer.")
        if not self.problem.diffusion.states:
            raise InputError("With no prior there is no hidden state to have a density.")
        return marginals(self.problem, self._stepper, self.problem.dataset.elapsed(list(times)))

    def afterwards(self) -> Iterator[Snapshot]:
        """What the study asks for beyond the fit, but for projections. Iterating over the run includes it."""
        if self.problem.landmarks and self._has_answer:
            yield self._add("marginals", self.marginals(self.problem.landmarks))
        if self._forecast and self._has_answer and self.latest.summary:
            parts = forecast_parts(self.problem, self.latest.heading, self.latest.summary, self._forecast, self.seed)
            for groups, warnings in parts:
                yield self._publish(
                    groups={**self.latest.groups, **groups}, warnings=[*self.latest.warnings, *warnings]
                )
        if self._variations and self._has_answer:
            results: list[xr.DataTree] = []
            for other in self._others:
                other._least_capacity = self._least_capacity
                is_same = all(getattr(other.method, key) == getattr(self.method, key) for key in self.method.specs())
                for snapshot in [] if is_same else other:
                    yield self._add("variations", self._variations.group([*results, snapshot.result]))
                results.append((self if is_same else other).latest.result)
                yield self._add("variations", self._variations.group(results))
        for sequel in self._sequels if self._has_answer else ():
            yield from self._follow(sequel)

    def follow(self, section: str, **keys: Any) -> Iterator[Snapshot]:
        """After the run, even a stopped one: its last snapshot again and again, as one more group fills in.

        `section` and `keys` are a table of the study file, such as `verdict`.
        """
        from engines.sequels import SEQUELS  # They run the driver too.

        if section not in SEQUELS:
            raise InputError(f"{section!r} cannot follow a run.{suggest(section, SEQUELS)}")
        if not self.latest.has_bands:
            raise InputError(f"A {section} can follow only a run that has ended with bands.")
        with within(section):
            sequel = SEQUELS[section].from_table(keys)
            sequel.check(self)
        return self._follow(sequel)

    def _follow(self, sequel: Sequel) -> Iterator[Snapshot]:
        for group in sequel.after(self):
            yield self._add(sequel.section, group)

    def _add(self, name: str, group: xr.Dataset) -> Snapshot:
        return self._publish(groups={**self.latest.groups, name: group})

    @property
    def _has_answer(self) -> bool:
        return self.latest.status in ("converged", "unconverged")

    def _can_start(self, other: "Run") -> bool:
        pairs = zip(self._meshes, other._meshes, strict=False)
        return (
            self.latest.status == "converged"
            and self.method.is_fast
            and (self.method, self.problem.model) == (other.method, other.problem.model)
            and self._is_split == other._is_split
            and len(self._meshes) == len(other._meshes)
            and all(np.array_equal(mine.anchors, theirs.anchors) for mine, theirs in pairs)
            and [len(each.time) for each in self.problem.points] == [len(each.time) for each in other.problem.points]
        )

    def _publish(self, **changes: Any) -> Snapshot:
        self.latest = replace(self.latest, **changes)
        return self.latest

    def _work(self) -> Generator[Snapshot, None, None]:
        if self._previous is not None:
            before, self._meshes, self._previous = self._previous._stepper, self._previous._meshes, None
            refiner = Refiner(replace(self._plan, accuracy=None))
        else:
            before, refiner = None, Refiner(self._plan)
        status = "running"
        while True:
            stepper: Any = (SeriesStepper if self._is_split else Stepper)(self.method, self._lay_out(before), self.seed)
            self._stepper = stepper
            if stepper.must_compile:
                yield self._publish(status="compiling")
            stepper.start(before)
            yield from self._iterate(stepper, status)
            if stepper.status != Status.CONVERGED or self.latest.summary is None:
                break
            if (finer := refiner.next_meshes(self._meshes, stepper.gridded, self.latest.summary)) is None:
                break
            yield self._publish(status="refining")
            before, self._meshes, status = stepper, finer, "refining"
        yield self._conclude(stepper, refiner.warning)
        yield from self.afterwards()
        if self._projections:
            yield from self.project(self._projections)

    def first_room(self) -> Room:
        """Before the run: the padded sizes that it will start with."""
        return Room.of(self._lay_out(None))

    def _lay_out(self, before: Stepper | SeriesStepper | None) -> Gridded:
        gridded = self._padded(before)
        return self.room.holding(self._stated, self._meshes, gridded) if self.room else gridded

    def _padded(self, before: Stepper | SeriesStepper | None) -> Gridded:
        if before is not None:
            return lay_out(self._stated, self._meshes, before.gridded.capacity, before.gridded.free)
        if (simulated := self.method.rehearsal(self._stated, self.seed)) is not None:
            return lay_out_with(self._stated, self._meshes, simulated, self._plan)
        nodes, width = node_count(self._stated, self._meshes), len(self._meshes) * len(self.problem.path_names)
        wanted = self._least_capacity
        if self._plan.accuracy:
            spare = min(_SPARE_NUMBERS // width, nodes * (4 if self._plan.is_exact else 16))
            wanted = max(wanted, padded_size(spare, _SPARE_NUMBERS))
            if not self._plan.is_exact and nodes * width < 16 * _SPARE_NUMBERS:  # It will be halved at least once.
                wanted = max(wanted, int(2.2 * nodes))
        return lay_out(self._stated, self._meshes, wanted)

    def _iterate(self, stepper: Stepper | SeriesStepper, status: str) -> Iterator[Snapshot]:
        stepped = summarised = 0.0  # In seconds of stepping.
        while not stepper.is_done:
            began = time.perf_counter()
            reports: Report = stepper.advance(self.steps_per_snapshot, max(CHUNK_SECONDS, self.quiet_seconds / 4))
            spent, count = time.perf_counter() - began, len(reports.objective)
            stepped += spent
            # Costly bands come often at first, when they move most, and then ever more seldom.
            gap = np.clip(summarised, *np.multiply(_SUMMARY_GAPS, stepper.summary_seconds))
            is_due = stepper.is_done or stepped >= summarised + max(gap, self.quiet_seconds)
            if is_due or self.steps_per_snapshot:
                if stepper.status == Status.FAILED or not self._keep(stepper.summary(), stepper):
                    stepper.status = Status.FAILED
                    if self._is_behind and isinstance(stepper, Stepper):
                        self._keep(stepper.earlier_summary(), stepper)
                summarised, self._is_behind = stepped, False
            else:
                self._is_behind = True
            self._publish(
                status=status,
                iteration=self.latest.iteration + count,
                seconds=self.latest.seconds + time.perf_counter() - began,
                trace=(*self.latest.trace, reports),
                clock=(*self.latest.clock, np.full(count, spent / max(count, 1))),
            )
            if not stepper.is_done:
                yield self.latest

    def _keep(self, summary: Summary, stepper: Stepper | SeriesStepper) -> bool:
        if is_sound := _is_sound(summary):
            self._publish(summary=summary, time=stepper.gridded.series.time, built={})
        return is_sound

    def _conclude(self, stepper: Stepper | SeriesStepper, grid_warning: str, ending: str = "") -> Snapshot:
        review = stepper.review(self._stated)
        warnings = [*self.latest.warnings, *review.warnings, *filter(None, [grid_warning])]
        failure = ""
        if stepper.status == Status.FAILED:
            failure = review.failure or "The path overflowed. Check the model for explosive growth, and its scale."
        elif stepper.status == Status.STALLED:
            limit = " Raise `iterations`." if stepper.taken >= self.method.iterations else ""
            others = alternatives(self.problem, self.method.kind)
            warnings.insert(0, f"{self.method.kind} did not converge in {stepper.taken} iterations.{limit}{others}")
        time, groups = np.asarray(stepper.gridded.series.time), dict(review.groups)
        for name, curves in review.curves.items():
            groups[name] = curves_group(self.problem, self.latest.heading, time, curves)
        if self.latest.summary is not None:
            warnings += _signal_warnings(self.problem, self.latest.summary)
        if self.latest.summary is not None and not failure:
            groups |= rescaled_intervals(self.problem, time, self.latest.summary)
            is_refined = self._plan.accuracy is not None
            warnings += excitation_warnings(self.problem, stepper.gridded, self.latest.summary, is_refined)
        return self._publish(
            status=ending or _ENDINGS[stepper.status], warnings=warnings, failure=failure, groups=groups
        )


def _is_sound(summary: Summary) -> bool:
    path = summary.path if summary.path.mean.size or summary.intensity is None else summary.intensity.bands
    return bool(np.isfinite(path.mean).all() and np.isfinite(path.sd).all())


def _signal_warnings(problem: Problem, summary: Summary) -> Iterator[str]:
    for index, signal in enumerate(problem.signals):
        if not np.isfinite(summary.signals.mean[..., index]).all():
            yield f"The {signal.name} is undefined or overflows within the band of the state, so its own band has gaps."
        elif signal.role not in ("mean", "baseline") and (summary.signals.quantiles[..., index, 0] < 0).any():
            yield f"The band of the {signal.name} reaches below zero. Use a link such as exp or softplus."
    bands = summary.intensity and summary.intensity.bands
    if bands and ((bands.mean if bands.quantiles is None else bands.quantiles[..., 0]) < 0).any():
        yield "The band of the intensity reaches below zero. Use a link such as exp in the baseline, or `softplus`."
