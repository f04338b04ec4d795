"""The same study again at other values of one of the method's settings, such as the resolution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from engines.errors import InputError, suggest, within
from engines.method import Method
from engines.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class Variations(Settings):
    """Fit again at each of some values of a setting of the method, and overlay the parameters' densities."""

    title = "Variations"

    of: str = setting("text", "The setting of the method.", example="resolution")
    at: list[Any] = setting("vector", "Its values.", example=[2, 4, 8, 16])

    def methods(self, method: Method) -> list[Method]:
        if self.of not in method.specs():
            raise InputError(f"{method.kind} has no setting {self.of!r}.{suggest(self.of, method.specs())}", ("of",))
        with within("at"):
            if not self.at or len(set(self.at)) < len(self.at):
                raise InputError("Give some values, each of them once.")
            return [replace(method, **{self.of: value}) for value in self.at]

    def group(self, results: Sequence[xr.DataTree]) -> xr.Dataset:
        """The `parameters` of the results so far, over `variation`. A run that failed before any step has NaN."""
        each = [
            (result["parameters"].to_dataset() if "parameters" in result.children else xr.Dataset()).assign(
                log_evidence=result.attrs.get("log_evidence", float("nan")), converged=result.attrs["converged"]
            )
            for result in results
        ]
        joined = xr.concat(each, "variation", data_vars="all", join="outer")
        return joined.assign_coords(variation=list(map(str, self.at[: len(each)]))).assign_attrs(of=self.of)
