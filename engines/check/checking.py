"""The table `[verdict]`: fit again with a reference method, and say how the two answers differ."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.check import verdict
from engines.check.gaps import SHOWN_LEVELS, Band, Gap, band_at, chosen_times, gaps, is_sampled
from engines.check.references import NAMES, references
from engines.driver import Run
from engines.errors import InputError
from engines.method import Method
from engines.model.mesh import anchors
from engines.model.problem import Problem
from engines.rehearsal import with_series, with_values
from engines.sequel import Sequel, under_way
from engines.settings import setting
from engines.snapshot import Snapshot


class _Unreliable(Exception):
    """The reference has doubts of its own."""


@dataclass(frozen=True, kw_only=True)
class Check(Sequel):
    """Set the bands beside an exact answer for the same model, and give a verdict."""

    section = "verdict"
    title = "Check against an exact answer"

    reference: str = setting(
        "text", "The method to judge by. auto: the most exact that applies.", "auto", choices=("auto", *NAMES)
    )
    series: int = setting("integer", "The most series to check, evenly spaced.", 4, low=1, high=1000)
    particles: int | None = setting(
        "integer", "For a particle filter; by default its own number.", None, low=100, high=10**6, expert=True
    )

    def parts(self, fit: Snapshot, seed: int) -> Iterator[xr.Dataset]:
        if not fit.problem.diffusion.states:
            yield verdict.said(
                "unknown", ["There is no hidden state to have a band. The Q-Q plot tests the model itself."]
            )
            return
        count = fit.problem.dataset.series_count
        chosen = np.unique(np.arange(min(self.series, count)) * count // min(self.series, count)).tolist()
        methods, reasons = references(fit, _alone(fit, 0), self.reference, self.particles)
        for method in methods:
            try:
                yield (yield from _judged(fit, method, chosen, seed + 1 & 2**63 - 1))
                return
            except (_Unreliable, InputError) as doubt:
                reasons.append(f"Not {NAMES[method.kind]}: {doubt}")
        yield verdict.said("unknown", ["No exact answer could be had.", *dict.fromkeys(reasons)])


def _values(fit: Snapshot, series: int) -> Float[np.ndarray, " p"]:
    assert fit.summary
    if fit.summary.parameters is None:
        return np.array([each.start for each in fit.problem.parameters.values()])
    estimate = np.asarray(fit.summary.parameters.estimate)
    return estimate[series] if estimate.ndim > 1 else estimate


def _alone(fit: Snapshot, series: int) -> Problem:
    """One series, with the parameters held at their estimates."""
    problem = fit.problem if fit.problem.dataset.series_count == 1 else with_series(fit.problem, [series])
    return replace(with_values(problem, _values(fit, series)), landmarks=())


def _with_nodes(problem: Problem, times: Float[np.ndarray, " times"]) -> Problem:
    """So that nothing need be interpolated, which would blur a band that narrows sharply."""
    fixed, times = anchors(problem, 0), np.unique(times)
    nearest = fixed[np.rint(np.interp(times, fixed, np.arange(len(fixed)))).astype(int)]
    new = times[np.abs(times - nearest) > 1e-7 * problem.clock.length]
    return problem if problem.diffusion.is_discrete else replace(problem, landmarks=list(problem.clock.stamps(new)))


def _fitted(problem: Problem, method: Method, seed: int, doing: str) -> Generator[xr.Dataset, None, Snapshot]:
    yield under_way(f"{doing}…")
    for snapshot in Run(problem, method, seed):
        if snapshot.is_finished:
            break
        yield under_way(
            f"{doing}: " + ("compiling…" if snapshot.status == "compiling" else f"step {snapshot.iteration}")
        )
    doubts = [each for each in snapshot.warnings if not each.startswith("The band of")]
    if snapshot.status != "converged" or doubts:
        raise _Unreliable(f"it has doubts of its own. {snapshot.failure or doubts[0]}")
    return snapshot


def _judged(fit: Snapshot, method: Method, chosen: list[int], seed: int) -> Generator[xr.Dataset, None, xr.Dataset]:
    assert fit.time is not None
    problem, name, faults = fit.problem, NAMES[method.kind], list[str]()
    is_whole = len(chosen) == problem.dataset.series_count
    times, runs = np.array([chosen_times(fit.time[series]) for series in chosen]), list[Snapshot]()
    for series, when in zip(chosen, times, strict=True):
        doing = f"Running {name}" + f" on series {len(runs) + 1} of {len(chosen)}" * (len(chosen) > 1)
        runs.append((yield from _fitted(_with_nodes(_alone(fit, series), when), method, seed, doing)))
    ours = Band(*map(np.stack, zip(*(band_at(fit, *each) for each in zip(chosen, times, strict=True)), strict=True)))
    theirs = Band(
        *map(np.stack, zip(*(band_at(run, 0, when) for run, when in zip(runs, times, strict=True)), strict=True))
    )
    found = gaps(ours, theirs, is_sampled(fit) + is_sampled(runs[0]))

    def describe(series: int, time: int, state: int) -> tuple[str, str]:
        band = "band" + f" of {problem.diffusion.states[state]}" * (problem.diffusion.dimension > 1)
        of_series = f" in series {problem.dataset.labels[chosen[series]]}" if problem.dataset.series_count > 1 else ""
        return band, f"near {_roughly(problem, times[series, time])}{of_series}"

    is_settled = fit.status == "converged" or not problem.learned
    if not is_settled and not verdict.integrates(fit) and not fit.method.per_series and not method.refusal(problem):
        start = replace(with_values(problem, _values(fit, 0), held=False), landmarks=())
        learned = yield from _fitted(start, method, seed, f"Learning the parameters by {name}")
        faults, is_settled = list(verdict.parameter_faults(fit, learned)), True
    faults += verdict.band_faults(found, describe)
    evidence = sum(run.result.attrs["log_evidence"] for run in runs)
    error = float(np.linalg.norm([run.result.attrs.get("evidence_error", 0) for run in runs]))
    on_evidence, is_wrong = verdict.on_evidence(fit, evidence, error) if is_whole else ("", False)
    outcome, sentences = verdict.weighed(fit, found, faults, on_evidence, is_wrong, is_settled)
    sentences.append(f"{len(chosen)} of the {len(fit.time)} series were checked." * (not is_whole))
    attributes = verdict.said(outcome, sentences, f", judging by {name}" * (outcome != "unknown")).attrs
    attributes |= {"reference": method.kind, "reference_name": name}
    attributes |= {"log_evidence": evidence, "evidence_error": error} if is_whole else {}
    return _group(fit, chosen, times, {"": ours, "reference_": theirs}, found).assign_attrs(attributes)


def _roughly(problem: Problem, elapsed: float) -> str:
    """To about a hundredth of the window."""
    clock = problem.clock
    if clock.dated:
        is_long = clock.end - clock.start > np.timedelta64(30, "D")
        return str(np.datetime_as_string(clock.stamps(np.array([elapsed]))[0], "D" if is_long else "s"))
    digits = max(2 - int(np.floor(np.log10(clock.length or 1.0))), 0)
    return f"t = {clock.origin + elapsed:.{digits}f}"


def _group(
    fit: Snapshot, chosen: list[int], times: np.ndarray, bands: dict[str, Band], found: dict[str, Gap]
) -> xr.Dataset:
    problem, axes = fit.problem, ("series", "point", "state")
    variables: dict[str, Any] = {kind: (axes, gap.size) for kind, gap in found.items()}
    variables["excess"] = (axes, np.max([gap.excess for gap in found.values()], axis=0))
    for prefix, band in bands.items():
        variables |= {prefix + "mean": (axes, band.mean), prefix + "sd": (axes, band.sd)}
        variables[prefix + "quantiles"] = ((*axes, "quantile"), band.quantiles)
    stamps = np.minimum(problem.clock.stamps(times.ravel()), problem.clock.end).reshape(times.shape)
    coordinates = {"time": (axes[:2], stamps), "state": list(problem.diffusion.states), "quantile": list(SHOWN_LEVELS)}
    group = xr.Dataset(variables, coordinates)
    labels = problem.dataset.labels
    return group.assign_coords(series=np.array(labels, str)[chosen]) if len(labels) > 1 else group.isel(series=0)
