"""The state of a run at one moment, in NumPy arrays that are safe to hand to another thread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.method import Method, Report, Summary
from engines.model.problem import Problem
from engines.result import Heading, build_result, fitted_groups

FINISHED = ("converged", "unconverged", "failed", "stopped")


@dataclass(frozen=True, eq=False)
class Snapshot:
    """`status` is "compiling", "running", "refining", or one of `FINISHED`.

    `summary` is the last good one, on the nodes `time`; there is none before the first step. `clock` has the
    seconds that each row of `trace` took, without compiling. A result has their running sum in its `encoding`, which is
    neither compared nor saved, so that the same study and seed still give the same result.
    """

    problem: Problem
    method: Method
    heading: Heading
    status: str
    device: str
    iteration: int = 0
    seconds: float = 0.0
    reason: str = ""  # Why `auto` chose the method.
    failure: str = ""
    warnings: Sequence[str] = ()
    time: Float[np.ndarray, "series nodes"] | None = None
    summary: Summary | None = None
    trace: Sequence[Report] = ()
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

    @cached_property
    def result(self) -> xr.DataTree:
        attributes: dict[str, str | int | float] = {
            "method": self.method.kind,
            "status": self.status,
            "converged": int(self.status == "converged"),
            "iterations": self.iteration,
            "device": self.device,
            "reason": self.reason,
            "failure": self.failure,
            "warnings": "\n".join(self.warnings),
        }
        if self.summary is not None and self.summary.log_evidence is not None:
            attributes["log_evidence"] = float(self.summary.log_evidence)
            attributes["evidence_kind"] = str(self.method.evidence_kind)
            attributes["evidence_parameters"] = self.method.evidence_parameters if self.problem.learned else "fixed"
            if self.summary.evidence_error is not None:
                attributes["evidence_error"] = float(self.summary.evidence_error)
        has_prior = any(self.problem.parameters[name].prior for name in self.problem.learned)
        maximises = has_prior and self.method.uses_priors and self.method.evidence_parameters == "maximised"
        objective = self.method.objective + (" + log prior" if maximises else "")
        if not self.built:
            self.built.update(fitted_groups(self.problem, self.heading, self.time, self.summary))
        result = build_result(self.problem, self.heading, attributes, self.built, self.trace, objective, self.groups)
        result.encoding = {"seconds": np.cumsum(np.concatenate([[], *self.clock])), "model": hash(self.problem.model)}
        return result
