"""What the user is told of a search: the group `peaks`, and the notices."""

from collections.abc import Sequence

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.errors import Notice, Remedy, reworded, some
from engines.fitting.search.climbs import Found
from engines.inference.method import StepInfo
from engines.model.problem import Problem

_MOST_NAMED = 6


def peaks_group(problem: Problem, found: Sequence[Found]) -> dict[str, xr.Dataset]:
    """The best peak and its rivals, for each search that found any. Several searches are one for each series."""
    labels = problem.dataset.labels if len(found) > 1 else [""]
    rows = [
        (label, peak, each.best.height - peak.height)
        for label, each in zip(labels, found, strict=False)
        if each.rivals
        for peak in (each.best, *each.rivals)
    ]
    if not rows:
        return {}
    learned = [parameter.learn for parameter in problem.parameters.values()]
    variables = {
        "objective": ("peak", np.array([peak.height for _, peak, _ in rows])),
        "shortfall": ("peak", np.array([max(shortfall, 0.0) for *_, shortfall in rows])),
        "estimate": (("peak", "parameter"), np.array([peak.values[learned] for _, peak, _ in rows])),
    }
    of_series = {"of_series": ("peak", np.array([label for label, *_ in rows], str))} if len(found) > 1 else {}
    return {"peaks": xr.Dataset(variables, {"parameter": np.array(problem.learned, str), **of_series})}


def rows_to_best(found: Sequence[Found], latest: StepInfo) -> StepInfo:
    """The steps of the climb to the best peak. Series that are fitted alone get one row like the `latest` ones."""
    if len(found) == 1:
        return jax.tree.map(lambda *rows: np.concatenate(rows), *found[0].trace)
    peaks, last = [each.best for each in found], jax.tree.map(lambda rows: rows[-1:], latest)
    values = np.mean([peak.values for peak in peaks], axis=0, keepdims=True)
    return last._replace(objective=np.array([sum(peak.height for peak in peaks)]), values=values)


def search_warnings(problem: Problem, found: Sequence[Found], is_integrated: bool = False) -> list[str]:
    """A warning for the highest rival, unless the answer covers it, and one if the objective rises beyond the best."""
    if is_integrated:
        found = [each._replace(rivals=()) for each in found]
    warnings: list[str] = []
    if len(found) > 1:
        labelled = list(zip(problem.dataset.labels, found, strict=True))
        if labels := [label for label, each in labelled if each.rivals]:
            warnings.append(f"In series {some(labels)}: Another peak fits nearly as well. The Peaks tab lists it.")
        if labels := [label for label, each in labelled if each.beyond]:
            warnings.append(f"In series {some(labels)}: The objective rises higher elsewhere, without a peak.")
        return warnings
    for best, _, rivals, beyond in found:
        if rivals:
            text = (
                f"Another peak fits nearly as well: it is {max(best.height - rivals[0].height, 0):.2f} lower in log "
                f"units, at {_in_words(problem, rivals[0].values)}. The estimates, their sds and the bands are those "
                "of the highest peak alone. The Peaks tab compares them."
            )
            warnings.append(Notice(text, _starting_at(problem, rivals[0].values, "Start from that peak")))
        if beyond:
            text = (
                f"This is the highest peak found, but the objective is {beyond.height - best.height:.3g} higher at "
                f"{_in_words(problem, beyond.values)}, where a climb did not converge. It may have no maximum: "
                "narrow the parameters' ranges, or give them priors."
            )
            warnings.append(Notice(text, _starting_at(problem, beyond.values, "Start from there")))
    return warnings


def naming_the_start(problem: Problem, notice: str, has_searched: bool, has_failed: bool) -> Notice:
    """The `notice` of a fit that failed or did not converge, with the start that it came from."""
    start = _in_words(problem, np.array([parameter.start for parameter in problem.parameters.values()]))
    searched = ", and a wider search found no start that works" if has_searched else ""
    words = f"Learning began at {start}{searched}. Under Parameters, check the starts and the ranges."
    return reworded(notice, f"{words} At that start: {notice}" if has_failed else f"{notice} {words}")


def _learned_values(problem: Problem, values: Float[np.ndarray, " p"]) -> dict[str, float]:
    pairs = zip(problem.parameters.items(), values, strict=True)
    return {name: float(value) for (name, parameter), value in pairs if parameter.learn}


def _in_words(problem: Problem, values: Float[np.ndarray, " p"]) -> str:
    words = [f"{name} = {value:.4g}" for name, value in _learned_values(problem, values).items()]
    more = f" and {len(words) - _MOST_NAMED} more" if len(words) > _MOST_NAMED else ""
    return ", ".join(words[:_MOST_NAMED]) + more


def _starting_at(problem: Problem, values: Float[np.ndarray, " p"], label: str) -> Remedy:
    return Remedy(label, ("parameters",), _learned_values(problem, values))
