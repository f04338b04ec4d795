"""A run: a fit, and then its analyses."""

from collections.abc import Generator, Iterator, Sequence
from typing import Any

import xarray as xr

from engines.analyses.analysis import Analysis, ChangesProblem, SharesCompiledCode, findings_of
from engines.analyses.marginals import marginals
from engines.analyses.projections import Projections
from engines.analyses.registry import ANALYSES, IMPLIED
from engines.devices import each_kept_on, kept_on
from engines.errors import InputError, suggest, within
from engines.fitting.driver import Fit
from engines.inference.method import Method
from engines.model.problem import Problem
from engines.results.snapshot import Snapshot
from engines.results.tree import Heading


def prepared(problem: Problem, analyses: Sequence[Analysis]) -> Problem:
    """`problem` as it must be fitted for `analyses` to follow."""
    for analysis in analyses:
        if isinstance(analysis, ChangesProblem):
            problem = analysis.prepare(problem)
    return problem


class Run(Fit):
    """A `Fit` whose iteration goes on, once it has an answer, through its analyses.

    Their snapshots are the fit's last one again and again, as further groups of the result fill in. If the method's
    device is the CPU, all of this work is kept there.

    Args:
        problem: It is already `prepared` for the analyses.
        analyses: They are validated at once, so that a mistake in one does not wait for the fit to end.

    Attributes:
        rivals: The finished fits by other methods that its analyses have made.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        seed: int = 0,
        *,
        heading: Heading | None = None,
        analyses: Sequence[Analysis] = (),
        previous: Fit | None = None,
    ) -> None:
        self._device = method.device
        with kept_on(self._device):
            super().__init__(problem, method, seed, heading=heading, previous=previous)
            self.analyses = sorted(analyses, key=lambda analysis: analysis.order)
            self.rivals: Sequence[Fit] = ()
            for analysis in self.analyses:
                self._validate(analysis)
                if isinstance(analysis, SharesCompiledCode):
                    self.least_nodes = max(self.least_nodes, analysis.most_nodes(self))

    def catch_up(self) -> Snapshot:
        with kept_on(self._device):
            return super().catch_up()

    def stop(self) -> Snapshot:
        with kept_on(self._device):
            return super().stop()

    def analyse(self) -> Iterator[Snapshot]:
        """The snapshots of its analyses, for a caller that has stopped the iteration at the end of the fit."""
        if self.has_answer:
            for analysis in (*IMPLIED, *self.analyses):
                yield from self._snapshots_of(analysis)

    def follow(self, section: str, **keys: Any) -> Iterator[Snapshot]:
        """After the run, even a stopped one: the snapshots of one more analysis.

        Args:
            section: The name of its table in a study file.
            keys: The keys of that table.

        Example:
            *_, last = run.follow("verdict", reference="grid")
        """
        possible = [name for name, kind in ANALYSES.items() if not issubclass(kind, ChangesProblem)]
        if section not in possible:
            raise InputError(f"{section!r} cannot follow a run.{suggest(section, possible)}")
        if not self.latest.has_bands:
            raise InputError(f"A {section} can follow only a run that has ended with bands.")
        with within(section):
            analysis = ANALYSES[section].from_table(keys)
        self._validate(analysis)
        return self._snapshots_of(analysis)

    def project(self, settings: Projections | None = None) -> Iterator[Snapshot]:
        """After the run: snapshots in which the group `projections` fills in. Without an answer there are none."""
        return self._snapshots_of(settings or Projections())

    def marginals(self, times: Sequence[Any]) -> xr.Dataset:
        """After the run: the densities at the nodes nearest to `times`, laid out as the result's `marginals`."""
        with kept_on(self._device):
            return marginals(self, times)

    def _work(self) -> Generator[Snapshot, None, None]:
        yield from each_kept_on(self._device, super()._work())
        yield from self.analyse()

    def _validate(self, analysis: Analysis) -> None:
        """The place of an error starts with the analysis's table, whether or not the analysis said so."""
        try:
            with kept_on(self._device):
                analysis.validate(self)
        except InputError as error:
            if error.where[:1] != (analysis.section,):
                error.where = (analysis.section, *error.where)
            raise

    def _snapshots_of(self, analysis: Analysis) -> Iterator[Snapshot]:
        for findings in each_kept_on(self._device, findings_of(analysis, self)):
            self.rivals = [*self.rivals, *findings.fits]
            yield self._publish(
                groups={**self.latest.groups, **findings.groups}, warnings=[*self.latest.warnings, *findings.warnings]
            )
