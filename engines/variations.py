"""The same study again at other values of one of the method's settings, such as the resolution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from engines.errors import InputError, suggest, within
from engines.limits import LimitError, check_count
from engines.method import Method
from engines.model.problem import Problem
from engines.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class Variations(Settings):
    """Fit again at each of some values of a setting of the method, and overlay the densities and the objectives."""

    title = "Variations"

    of: str = setting("text", "The setting of the method.", example="resolution")
    at: list[Any] = setting("vector", "Its values.", example=[2, 4, 8, 16])

    def methods(self, method: Method, problem: Problem) -> list[Method]:
        if self.of not in method.specs():
            raise InputError(f"{method.kind} has no setting {self.of!r}.{suggest(self.of, method.specs())}", ("of",))
        with within("at"):
            check_count("variations", len(self.at))
            if not self.at or len(set(self.at)) < len(self.at):
                raise InputError("Give some values, each of them once.")
            methods = [replace(method, **{self.of: value}) for value in self.at]
            for value, each in zip(self.at, methods, strict=True):
                try:
                    each.check_size(problem)
                except LimitError as error:
                    raise InputError(f"With {self.of} = {value}: {error.message}") from None
            return methods

    def group(self, results: Sequence[xr.DataTree]) -> xr.Dataset:
        """The `parameters` and the objective of the results so far, over `variation`. What a run lacks is NaN."""

        def part(result: xr.DataTree) -> xr.Dataset:
            found = result["parameters"].to_dataset() if "parameters" in result.children else xr.Dataset()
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
