"""The figures of a check, as plain sentences."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from engines.analyses.check.gaps import Gap
from engines.results.quantities import without_quantities
from engines.results.snapshot import Snapshot

_PARAMETER_SHIFT = 0.3  # In sd.
_EVIDENCE_GAP = 0.5
_HEADLINES = {
    "good": "This fit can be trusted",
    "fair": "This fit is mostly right",
    "poor": "Do not trust this fit",
    "unknown": "Check cannot tell",
}
_SLIGHT = 1.5  # As a multiple of what is allowed.


def _shift(size: float, band: str, place: str) -> str:
    return f"The {band} lies about {abs(size):.2g} sd too {'high' if size > 0 else 'low'} {place}."


def _width(size: float, band: str, place: str) -> str:
    by = f"about {1 + size:.2g} times" if size > 1 else f"about {abs(size):.0%}"
    return f"The {band} is {by} too {'wide' if size > 0 else 'narrow'} {place}."


def _shape(size: float, band: str, place: str) -> str:
    return (
        f"The {band} has the wrong shape {place}, with a quantile {abs(size):.2g} sd out: "
        "the posterior may be skewed there, or have two peaks."
    )


_SENTENCES = {"shift": _shift, "width": _width, "shape": _shape}


def band_faults(gaps: Mapping[str, Gap], describe: Callable[[int, int, int], tuple[str, str]]) -> list[str]:
    """The worst of each kind, the gravest first. `describe` names the band and the place at an index."""
    faults = []
    for kind, gap in sorted(gaps.items(), key=lambda pair: -pair[1].excess.max()):
        if not gap.excess.max() <= 1:
            worst = np.unravel_index(gap.excess.argmax(), gap.excess.shape)
            faults.append(_SENTENCES[kind](float(gap.size[worst]), *describe(*map(int, worst))))
    return faults


def agreement(gaps: Mapping[str, Gap]) -> str:
    """A sentence on how closely the two bands agree."""
    shift, width = (np.abs(gaps[kind].size).max() for kind in ("shift", "width"))
    return (
        f"The band's centre is within {max(shift, 0.01):.2f} sd and its width within {max(width, 0.01):.0%} throughout."
    )


def parameter_faults(fit: Snapshot, reference: Snapshot) -> Iterator[str]:
    """Sentences on the estimates of `fit` that are far from those of the `reference`."""
    ours, theirs = (without_quantities(each.result["parameters"].dataset) for each in (fit, reference))
    with np.errstate(all="ignore"):
        shifts = np.nan_to_num(np.abs(ours["estimate"].values - theirs["estimate"].values) / theirs["sd"].values)
    if shifts.max() > _PARAMETER_SHIFT:
        worst = int(shifts.argmax())
        yield (
            f"The estimate of {ours['parameter'].values[worst]} is {ours['estimate'].values[worst]:.3g}, and should be "
            f"{theirs['estimate'].values[worst]:.3g}: {shifts[worst]:.2g} sd away."
        )


def on_evidence(fit: Snapshot, reference: float, error: float) -> tuple[str, bool]:
    """A sentence, and whether it is a fault: an approximation or a bound never claimed to be the evidence."""
    attributes = fit.result.attrs
    if "log_evidence" not in attributes:
        return "", False
    gap, kind = attributes["log_evidence"] - reference, attributes["evidence_kind"]
    allowed = _EVIDENCE_GAP + 3 * np.hypot(error, min(attributes.get("evidence_error", 0), _EVIDENCE_GAP / 3))
    is_fault = (gap if kind == "bound" else 0 if kind == "approximate" else abs(gap)) > allowed
    if abs(gap) < max(2 * error, 0.005):
        return f"The log evidence agrees to {max(2 * error, 0.01):.2f}.", False
    return f"The log evidence ({kind}) is {abs(gap):.2f} too {'high' if gap > 0 else 'low'}.", bool(is_fault)


def integrates(fit: Snapshot) -> bool:
    """Whether its band includes the uncertainty in some parameters."""
    return bool(fit.problem.learned) and fit.evidence.parameters == "integrated"


def conclusion(
    fit: Snapshot, gaps: Mapping[str, Gap], faults: Sequence[str], evidence: str, is_wrong: bool, is_settled: bool
) -> tuple[str, list[str]]:
    """The outcome and its sentences. `is_wrong` is said of the `evidence`, and `is_settled` of the parameters."""
    outcome = "poor" if faults or is_wrong else "good" if is_settled else "unknown"
    is_slight = max(gap.excess.max() for gap in gaps.values()) < _SLIGHT and fit.status == "converged"
    outcome = "fair" if outcome == "poor" and is_slight and not is_wrong else outcome
    sentences = [*(faults or [agreement(gaps)]), evidence]
    if integrates(fit):
        sentences.append("Both bands include the uncertainty in the parameters.")
    elif fit.problem.learned:
        sentences.append("Both bands are for the estimated parameters.")
    if fit.status != "converged":
        ending = "was stopped" if fit.status == "stopped" else "did not converge"
        sentences.append(
            f"The run {ending}" + ("." if is_settled else ", so its parameters may be far from their best.")
        )
    return outcome, sentences


def said(outcome: str, sentences: Sequence[str], against: str = "") -> xr.Dataset:
    """A group with no data, whose attributes are the outcome, its headline and the words."""
    words = " ".join(filter(None, sentences))
    return xr.Dataset(attrs={"outcome": outcome, "headline": _HEADLINES[outcome] + against, "words": words})
