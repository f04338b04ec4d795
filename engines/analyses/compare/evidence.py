"""Which model the evidence favours, in words that say what kind of figure each is."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import xarray as xr

from engines.errors import some
from engines.results.quantities import without_quantities

_KINDS = ("exact", "estimate", "approximate", "bound")  # The most telling first.
_CLOSE = 1.0


class _Evidence(NamedTuple):
    model: str
    value: float
    error: float
    kind: str
    parameters: str
    learned: int
    weak_priors: list[str]


def _best(model: str, results: Sequence[xr.DataTree], prefers_integrated: bool) -> _Evidence | None:
    found = [
        _Evidence(
            model,
            said["log_evidence"],
            said.get("evidence_error", 0.0),
            said["evidence_kind"],
            said["evidence_parameters"],
            without_quantities(result["parameters"].dataset)["estimate"].size if "parameters" in result.children else 0,
            said.get("weak_priors", "").splitlines(),
        )
        for result in results
        if (said := result.attrs)["converged"] and math.isfinite(said.get("log_evidence", math.nan))
    ]
    if prefers_integrated and (marginal := [each for each in found if each.parameters != "maximised"]):
        found = marginal
    elif maximised := [each for each in found if each.parameters == "maximised"]:
        found = maximised
    return min(found, key=lambda each: (_KINDS.index(each.kind), each.error, -each.value), default=None)


def on_models(results: Mapping[str, Sequence[xr.DataTree]]) -> str:
    """`results` are the runs of each model, all on the same data. The two that lead are set against each other."""
    if len(results) < 2:
        return ""
    best = {model: _best(model, runs, prefers_integrated=True) for model, runs in results.items()}
    if any(each and each.parameters == "maximised" for each in best.values()):  # Set like against like, if possible.
        best = {model: _best(model, runs, prefers_integrated=False) for model, runs in results.items()}
    ranked = sorted(filter(None, best.values()), key=lambda each: -each.value)
    lacking = [f"Model {model} has no converged run with an evidence." for model in best if best[model] is None]
    return " ".join([*(_sentences(*ranked[:2]) if len(ranked) > 1 else ()), *lacking])


def _bayes_factor(gap: float) -> str:
    factor = float(f"{math.exp(min(gap, 20)):.2g}")
    return "a Bayes factor of " + (f"about {factor:,g}" if factor < 1e6 else "a million or more")


def _sentences(first: _Evidence, second: _Evidence) -> Iterator[str]:
    both = first, second
    gap = first.value - second.value
    error = math.hypot(first.error, second.error)
    margin = f"{gap:.2f} ± {error:.2f}" if error > 0 else f"{gap:.2f}"
    lead = f"Model {first.model} leads model {second.model} by {margin} in log evidence"
    treatments = {each.parameters for each in both}
    is_marginal = "maximised" not in treatments and all(each.kind != "bound" for each in both)
    if gap < max(_CLOSE, 2 * error):
        yield f"{lead}, which is too little to choose by."
        if is_marginal and "integrated" in treatments:
            yield f"That is {_bayes_factor(gap)}."
    elif is_marginal and ("integrated" in treatments or all(each.kind != "approximate" for each in both)):
        yield f"{lead}: {_bayes_factor(gap)}."
    else:
        yield f"{lead}."
    if second.kind == "bound":
        yield f"The figure for {second.model} is only a lower bound, so its true evidence may be the higher."
    elif first.kind == "bound":
        yield f"The figure for {first.model} is a lower bound, so its true lead is no smaller."
    if rough := [each.model for each in both if each.kind == "approximate"]:
        yield f"For {' and '.join(rough)} it is an approximation, whose error is not known."
    if "maximised" not in treatments and (weak := [each for each in both if each.weak_priors]):
        names = " and ".join(f"{some(each.weak_priors)} in {each.model}" for each in weak)
        yield (
            f"A Bayes factor depends on the priors, and a weak one was supplied for {names}: one ten times as wide "
            "would lower that model's log evidence by about 2.3 for each. Give priors of your own before choosing."
        )
    if treatments == {"maximised", "integrated"}:
        yield (
            "One is maximised over its parameters and the other integrated, which always gives less: "
            "fit both the same way before choosing."
        )
    elif "maximised" in treatments:
        counts = [each.learned if each.parameters == "maximised" else 0 for each in both]
        left = gap - counts[0] + counts[1]
        yield (
            f"That is no Bayes factor: maximising flatters a model by about 1 for each parameter, and {first.model} "
            f"learns {counts[0]} to {second.model}'s {counts[1]}."
        )
        if counts[0] != counts[1]:
            yield f"With that taken off, as in AIC, {(first if left >= 0 else second).model} leads by {abs(left):.2f}."
