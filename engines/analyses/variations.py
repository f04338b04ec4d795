"""The same study again at other values of one of the method's settings, such as the resolution."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from engines.analyses.analysis import Analysis
from engines.errors import InputError, suggest, within
from engines.fitting.driver import Fit
from engines.inference.method import Method
from engines.inference.suitability import check_size
from engines.limits import LimitError, check_count
from engines.model.problem import Problem
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class Variations(Analysis):
    """Fit again at each of some values of a setting of the method, and overlay the densities and the objectives."""

    section = "variations"
    title = "Variations"

    of: str = setting("text", "The setting of the method.", example="resolution")
    at: list[Any] = setting("vector", "Its values.", example=[2, 4, 8, 16])

    def validate(self, fit: Fit) -> None:
        self._methods(fit.method, fit.problem)

    def most_nodes(self, fit: Fit) -> int:
        return max(other.node_count() for other in self._fits(fit))

    def run(self, fit: Fit) -> Iterator[xr.Dataset]:
        results: list[xr.DataTree] = []
        others = self._fits(fit)
        most_nodes = max(other.node_count() for other in others)
        for other in others:
            if all(getattr(other.method, key) == getattr(fit.method, key) for key in fit.method.specs()):
                results.append(fit.latest.result)
            else:
                other.least_nodes = most_nodes
                for snapshot in other:
                    yield self._group([*results, snapshot.result])
                results.append(other.latest.result)
            yield self._group(results)

    def _fits(self, fit: Fit) -> list[Fit]:
        """One for each value. None of them has begun."""
        methods = self._methods(fit.method, fit.problem)
        return [Fit(fit.problem, method, fit.seed, heading=fit.latest.heading) for method in methods]

    def _methods(self, method: Method, problem: Problem) -> list[Method]:
        if self.of not in method.specs():
            raise InputError(f"{method.kind} has no setting {self.of!r}.{suggest(self.of, method.specs())}", ("of",))
        with within("at"):
            check_count("variations", len(self.at))
            if not self.at or len(set(self.at)) < len(self.at):
                raise InputError("Give some values, each of them once.")
            methods = [replace(method, **{self.of: value}) for value in self.at]
            for value, each in zip(self.at, methods, strict=True):
                try:
                    check_size(each, problem)
                except LimitError as error:
                    raise InputError(f"With {self.of.replace('_', ' ')} at {value}: {error.message}") from None
            return methods

    def _group(self, results: Sequence[xr.DataTree]) -> xr.Dataset:
        """The `parameters` and the objective of the results so far, over `variation`. What a run lacks is NaN."""

        def part(result: xr.DataTree) -> xr.Dataset:
            found = result["parameters"].to_dataset() if "parameters" in result.children else xr.Dataset()
            found = found.drop_vars("expression", errors="ignore")  # Text cannot be NaN where a run failed.
            columns = result["trace"].dataset if "trace" in result.children else {}
            trace = {name: columns[name] for name in ("objective", "training", "held_out") if name in columns}
            return found.assign(trace).assign(
                log_evidence=result.attrs.get("log_evidence", float("nan")),
                converged=result.attrs["converged"],
            )

        each = [part(result) for result in results if "trace" in result.children or result.attrs["status"] == "failed"]
        if not each:
            return xr.Dataset(attrs={"of": self.of})
        joined = xr.concat(each, "variation", data_vars="all", join="outer")
        return joined.assign_coords(variation=list(map(str, self.at[: len(each)]))).assign_attrs(of=self.of)
