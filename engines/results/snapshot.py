"""The state of a run at one moment, in NumPy arrays that are safe to hand to another thread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.devices import kept_on
from engines.inference.method import Evidence, Method, StepInfo
from engines.inference.summary import Summary
from engines.model.problem import Problem
from engines.results.quantities import with_quantities
from engines.results.tree import Heading, build_result, fitted_groups

FINISHED = ("converged", "unconverged", "failed", "stopped")


@dataclass(frozen=True, eq=False)
class Snapshot:
    """`status` is "compiling", "running", "searching", "refining", "integrating", or one of `FINISHED`.

    `summary` is the last good one, on the nodes `time`; there is none before the first step. `clock` has the
    seconds that each row of `trace` took, without compiling. A result has their running sum in its `encoding`, which is
    neither compared nor saved, so that the same study and seed still give the same result.

    `failure` and each of `warnings` may be a `Notice`, whose remedy `engines.errors.remedy_of` gives.
    """

    problem: Problem
    method: Method
    heading: Heading
    status: str
    device: str
    iteration: int = 0
    seconds: float = 0.0
    reason: str = ""  # Why `auto` chose the method.
    has_searched: bool = False  # Whether it has looked beyond the peak that the start led to.
    integration: Mapping[str, str | int | float] = field(default_factory=dict)  # How, once the driver has integrated.
    failure: str = ""
    warnings: Sequence[str] = ()
    time: Float[np.ndarray, "series nodes"] | None = None
    summary: Summary | None = None
    trace: Sequence[StepInfo] = ()
    clock: Sequence[Float[np.ndarray, " rows"]] = ()
    groups: Mapping[str, xr.Dataset] = field(default_factory=dict)
    built: dict[str, xr.Dataset] = field(default_factory=dict, repr=False)  # Shared by snapshots of one summary.

    @property
    def is_finished(self) -> bool:
        return self.status in FINISHED

    @property
    def has_bands(self) -> bool:
        """Whether it is the end of a run that has something to show for it."""
        return self.is_finished and self.status != "failed" and self.summary is not None

    @property
    def evidence(self) -> Evidence:
        """The method's kind of evidence, and what has become of the parameters in this `summary`."""
        return self.method.evidence._replace(parameters="integrated") if self.integration else self.method.evidence

    @cached_property
    def result(self) -> xr.DataTree:
        with kept_on(self.method.device):
            return self._build_result()

    def _build_result(self) -> xr.DataTree:
        attributes: dict[str, str | int | float] = {
            "method": self.method.kind,
            "status": self.status,
            "converged": int(self.status == "converged"),
            "iterations": self.iteration,
            "device": self.device,
            "reason": self.reason,
            "failure": str(self.failure),
            "warnings": "\n".join(self.warnings),
        }
        evidence = None if self.summary is None else self.summary.log_evidence
        if self.summary is not None and evidence is not None and not np.isnan(evidence):
            attributes["log_evidence"] = float(evidence)
            attributes["evidence_kind"] = str(self.method.evidence.kind)
            attributes["evidence_parameters"] = self.evidence.parameters if self.problem.learned else "fixed"
            if self.summary.evidence_error is not None:
                attributes["evidence_error"] = float(self.summary.evidence_error)
        if self.problem.learned and self.method.evidence.parameters == "maximised" and self.method.evidence.kind:
            attributes["search"] = "wide" if self.has_searched else "local"
        attributes |= self.integration
        without_prior = [name for name in self.problem.learned if not self.problem.parameters[name].prior]
        if without_prior and self.evidence.parameters == "integrated":
            attributes["weak_priors"] = "\n".join(without_prior)
        has_prior = any(self.problem.parameters[name].prior for name in self.problem.learned)
        maximises = has_prior and self.method.evidence.uses_priors and self.method.evidence.parameters == "maximised"
        objective = self.method.evidence.objective + (" + log prior" if maximises else "")
        if not self.built:
            self.built.update(fitted_groups(self.problem, self.heading, self.time, self.summary))
        are_means = self.evidence.parameters == "integrated"
        groups = {**self.groups, **with_quantities(self.problem, {**self.built, **self.groups}, are_means)}
        result = build_result(self.problem, self.heading, attributes, self.built, self.trace, objective, groups)
        result.encoding = {"seconds": np.cumsum(np.concatenate([[], *self.clock])), "model": hash(self.problem.model)}
        return result
