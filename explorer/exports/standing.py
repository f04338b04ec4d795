"""How a result stands, in words, for the page and the report."""

import xarray as xr

from explorer.builders.builder import KINDS

STANDINGS = {
    "unconverged": "did not converge",
    "searching": "searching for higher peaks",
    "refining": "refining the time grid",
    "testing": "testing the answer",
    "integrating": "integrating over the parameters",
}


def standing(result: xr.DataTree) -> str:
    """One line with the method, the iteration and how the run ended."""
    said = result.attrs
    method = KINDS["method"][said["method"]].title if said["method"] in KINDS["method"] else said["method"]
    status = STANDINGS.get(said["status"], said["status"])
    if said.get("refit"):
        status += " (refit)"
    return f"{method}: iteration {said.get('iterations', 0)}, {status}"


def evidence(result: xr.DataTree | None) -> str:
    """One line with the log evidence, its error and its kind. It is empty if there is no evidence."""
    if result is None or "log_evidence" not in (said := result.attrs):
        return ""
    error = f" ± {said['evidence_error']:.2g}" if said.get("evidence_error") else ""
    value = f"{said['log_evidence']:{'.2f' if abs(said['log_evidence']) < 1e9 else '.4g'}}"
    is_local = said.get("search") == "local" and said["status"] in ("converged", "unconverged")
    reach = "; searched only near the start" if is_local else ""
    return f"log evidence {value}{error} ({said['evidence_kind']}, parameters {said['evidence_parameters']}){reach}"


def is_partial(result: xr.DataTree) -> bool:
    """Whether `result` was taken before its run had ended."""
    return result.attrs["status"] not in ("converged", "unconverged", "failed") or "interrupted" in result.attrs


def warnings(result: xr.DataTree) -> list[str]:
    """The warnings of `result`, led by one that says so if it is partial."""
    partial = ["This result is partial: its run had not ended."] if is_partial(result) else []
    return partial + str(result.attrs.get("warnings", "")).splitlines()
