"""How a result stands, in words, for the page and the report."""

import xarray as xr

from explorer.builders.builder import KINDS

STANDINGS = {"unconverged": "did not converge", "refining": "refining the time grid"}


def standing(result: xr.DataTree) -> str:
    said = result.attrs
    method = KINDS["method"][said["method"]].title if said["method"] in KINDS["method"] else said["method"]
    status = STANDINGS.get(said["status"], said["status"])
    return f"{method}: iteration {said.get('iterations', 0)}, {status}{' (refit)' * bool(said.get('refit'))}"


def evidence(result: xr.DataTree | None) -> str:
    if result is None or "log_evidence" not in (said := result.attrs):
        return ""
    error = f" ± {said['evidence_error']:.2g}" if said.get("evidence_error") else ""
    value = f"{said['log_evidence']:{'.2f' if abs(said['log_evidence']) < 1e9 else '.4g'}}"
    return f"log evidence {value}{error} ({said['evidence_kind']}, parameters {said['evidence_parameters']})"


def is_partial(result: xr.DataTree) -> bool:
    return result.attrs["status"] not in ("converged", "unconverged", "failed") or "interrupted" in result.attrs


def warnings(result: xr.DataTree) -> list[str]:
    partial = ["This result is partial: its run had not ended."] * is_partial(result)
    return partial + str(result.attrs.get("warnings", "")).splitlines()
