"""The table `[verdict]`: fit again with a reference method, and say how the two answers differ."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.analyses.analysis import Analysis, under_way
from engines.analyses.check import verdict
from engines.analyses.check.gaps import SHOWN_LEVELS, Band, Gap, band_at, chosen_times, gaps, is_sampled, mixed_band_at
from engines.analyses.check.references import NAMES, references
from engines.errors import InputError
from engines.fitting.driver import Fit
from engines.fitting.integration.rules import sample_rule
from engines.inference.capabilities import Climbs
from engines.inference.method import Method
from engines.inference.suitability import refusal
from engines.inference.training_set import with_series, with_values
from engines.model.discretisation.mesh import anchors
from engines.model.problem import Problem
from engines.results.snapshot import Snapshot
from engines.settings import setting

_DRAWS = 16
# The starts of warnings that cast no doubt on a reference's band of the states.
_HARMLESS = ("The band of", "It needs proper priors", "The parameters' posterior has")


class _Answer(NamedTuple):
    """A reference's band for each chosen series. The evidences of its `runs`, if it gives any, add up to its own."""

    bands: list[Band]
    runs: list[Snapshot]
    is_sampled: bool
    faults: Sequence[str] = ()
    caveat: str = ""


_Answering = Generator[xr.Dataset, None, _Answer]


class _Unreliable(Exception):
    """The reference did not converge, or has warnings of its own."""


@dataclass(frozen=True, kw_only=True)
class Check(Analysis):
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

    def run(self, fit: Fit) -> Iterator[xr.Dataset]:
        """Try each reference in turn, until one gives an answer with no warning."""
        if not fit.problem.written.states:
            yield verdict.said(
                "unknown", ["There is no hidden state to have a band. The Q-Q plot tests the model itself."]
            )
            return
        count = fit.problem.dataset.series_count
        chosen = np.unique(np.arange(min(self.series, count)) * count // min(self.series, count)).tolist()
        methods, reasons = references(fit.latest, _alone(fit.latest, 0), self.reference, self.particles)
        seed = (fit.seed + 1) % 2**63  # The reference must not share the fit's random numbers.
        for method in methods:
            try:
                group = yield from _judged(fit.latest, method, chosen, seed)
            except (_Unreliable, InputError) as error:
                reasons.append(f"Not {NAMES[method.kind]}: {error}")
            else:
                yield group
                return
        yield verdict.said("unknown", ["No exact answer could be had.", *dict.fromkeys(reasons)])


def _values(fit: Snapshot, series: int) -> Float[np.ndarray, " p"]:
    assert fit.summary
    if fit.summary.parameters is None:
        return np.array([each.start for each in fit.problem.parameters.values()])
    estimate = np.asarray(fit.summary.parameters.estimate)
    return estimate[series] if estimate.ndim > 1 else estimate


def _alone(fit: Snapshot, series: int) -> Problem:
    """One series, with the parameters held at their estimates."""
    held = replace(with_values(fit.problem, _values(fit, series)), query_times=())
    return held if held.dataset.series_count == 1 else with_series(held, [series])


def _with_nodes(problem: Problem, times: Float[np.ndarray, " times"]) -> Problem:
    """So that nothing need be interpolated, which would blur a band that narrows sharply."""
    fixed, times = anchors(problem, 0), np.unique(times)
    nearest = fixed[np.rint(np.interp(times, fixed, np.arange(len(fixed)))).astype(int)]
    new = times[np.abs(times - nearest) > 1e-7 * problem.clock.length]
    return problem if problem.diffusion.is_discrete else replace(problem, query_times=list(problem.clock.stamps(new)))


def _fitted(problem: Problem, method: Method, seed: int, doing: str) -> Generator[xr.Dataset, None, Snapshot]:
    yield under_way(f"{doing}…")
    for snapshot in Fit(problem, method, seed):
        if snapshot.is_finished:
            break
        yield under_way(
            f"{doing}: " + ("compiling…" if snapshot.status == "compiling" else f"step {snapshot.iteration}")
        )
    warnings = [each for each in snapshot.warnings if not each.startswith(_HARMLESS)]
    if snapshot.status != "converged" or warnings:
        raise _Unreliable(f"it has doubts of its own. {snapshot.failure or warnings[0]}")
    return snapshot


def _doing(method: Method, number: int, count: int) -> str:
    return f"Running {NAMES[method.kind]}" + (f" on series {number + 1} of {count}" if count > 1 else "")


def _at_estimates(fit: Snapshot, method: Method, chosen: list[int], times: np.ndarray, seed: int) -> _Answering:
    """Each series alone, with the parameters held at the fit's estimates."""
    runs = []
    for number, (series, when) in enumerate(zip(chosen, times, strict=True)):
        problem = _with_nodes(_alone(fit, series), when)
        runs.append((yield from _fitted(problem, method, seed, _doing(method, number, len(chosen)))))
    return _Answer([band_at(run, 0, when) for run, when in zip(runs, times, strict=True)], runs, is_sampled(runs[0]))


def _integrated(fit: Snapshot, method: Method, chosen: list[int], times: np.ndarray, seed: int) -> _Answering:
    """The reference integrates over the parameters for itself. The starts stay, and so do any weak priors."""
    problem = replace(fit.problem, query_times=())
    if not fit.method.per_series or problem.dataset.series_count == 1:
        run = yield from _fitted(_with_nodes(problem, times.ravel()), method, seed, _doing(method, 0, 1))
        bands = [band_at(run, series, when) for series, when in zip(chosen, times, strict=True)]
        return _Answer(bands, [run], False, list(verdict.parameter_faults(fit, run)))
    runs = []
    for number, (series, when) in enumerate(zip(chosen, times, strict=True)):
        alone = _with_nodes(with_series(problem, [series]), when)
        runs.append((yield from _fitted(alone, method, seed, _doing(method, number, len(chosen)))))
    return _Answer([band_at(run, 0, when) for run, when in zip(runs, times, strict=True)], runs, False)


def _over_draws(fit: Snapshot, method: Method, chosen: list[int], times: np.ndarray, seed: int) -> _Answering:
    """A reference that cannot integrate is averaged over some of the fit's own draws of the parameters."""
    assert fit.summary and fit.summary.parameters
    bands, is_learned = [], np.array([each.learn for each in fit.problem.parameters.values()])
    for number, (series, when) in enumerate(zip(chosen, times, strict=True)):
        draws, estimate = np.asarray(fit.summary.parameters.draws), _values(fit, series)
        draws = (draws[series] if draws.ndim > 3 else draws).reshape(-1, len(estimate))[:, is_learned]
        if len(draws := draws[np.isfinite(draws).all(axis=1)]) < _DRAWS:
            raise _Unreliable("the fit has too few draws of its parameters to average over.")
        rule, runs = sample_rule([np.random.default_rng(seed).permutation(draws)], _DRAWS), []
        problem = _with_nodes(_alone(fit, series), when)
        for place, point in enumerate(rule.points):
            values = estimate.copy()
            values[is_learned] = point
            doing = f"{_doing(method, number, len(chosen))}, at draw {place + 1} of {len(rule.points)}"
            runs.append((yield from _fitted(with_values(problem, values), method, (seed + place) % 2**63, doing)))
        bands.append(mixed_band_at(runs, rule.weights, when))
    return _Answer(bands, [], True, caveat="The reference takes the fit's own draws of them, which are not checked.")


def _judged(fit: Snapshot, method: Method, chosen: list[int], seed: int) -> Generator[xr.Dataset, None, xr.Dataset]:
    """Fit the `chosen` series by the reference `method`. It yields its progress, and returns the group `verdict`."""
    assert fit.time is not None
    problem = fit.problem
    name = NAMES[method.kind]
    is_whole = len(chosen) == problem.dataset.series_count
    times = np.array([chosen_times(fit.time[series]) for series in chosen])
    if not verdict.integrates(fit):
        answer = yield from _at_estimates(fit, method, chosen, times, seed)
    elif isinstance(method, Climbs):
        answer = yield from _integrated(fit, replace(method, parameters="integrated"), chosen, times, seed)
    else:
        answer = yield from _over_draws(fit, method, chosen, times, seed)
    ours = _stacked([band_at(fit, series, when) for series, when in zip(chosen, times, strict=True)])
    theirs = _stacked(answer.bands)
    found = gaps(ours, theirs, is_sampled(fit) + answer.is_sampled)
    if problem.diffusion.has_one_path and not answer.runs:  # A few solutions have a mean and an sd, but no shape.
        found["shape"] = Gap(*np.zeros((2, *ours.mean.shape)))

    def describe(series: int, time: int, state: int) -> tuple[str, str]:
        band = f"band of {problem.written.states[state]}" if problem.written.dimension > 1 else "band"
        of_series = f" in series {problem.dataset.labels[chosen[series]]}" if problem.dataset.series_count > 1 else ""
        return band, f"near {_roughly(problem, times[series, time])}{of_series}"

    faults = list(answer.faults)
    is_settled = fit.status == "converged" or not problem.learned
    if not is_settled and not verdict.integrates(fit) and not fit.method.per_series and not refusal(method, problem):
        start = replace(with_values(problem, _values(fit, 0), held=False), query_times=())
        learned = yield from _fitted(start, method, seed, f"Learning the parameters by {name}")
        faults += verdict.parameter_faults(fit, learned)
        is_settled = True
    faults += verdict.band_faults(found, describe)
    evidence = sum(run.result.attrs["log_evidence"] for run in answer.runs)
    error = float(np.linalg.norm([run.result.attrs.get("evidence_error", 0) for run in answer.runs]))
    has_evidence = is_whole and bool(answer.runs)
    on_evidence, is_wrong = verdict.on_evidence(fit, evidence, error) if has_evidence else ("", False)
    outcome, sentences = verdict.conclusion(fit, found, faults, on_evidence, is_wrong, is_settled)
    sentences.append(answer.caveat)
    if not is_whole:
        sentences.append(f"{len(chosen)} of the {len(fit.time)} series were checked.")
    attributes = verdict.said(outcome, sentences, "" if outcome == "unknown" else f", judging by {name}").attrs
    attributes |= {"reference": method.kind, "reference_name": name}
    attributes |= {"log_evidence": evidence, "evidence_error": error} if has_evidence else {}
    return _group(fit, chosen, times, {"": ours, "reference_": theirs}, found).assign_attrs(attributes)


def _stacked(bands: list[Band]) -> Band:
    """With a first axis over the series."""
    return Band(*map(np.stack, zip(*bands, strict=True)))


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
    coordinates = {"time": (axes[:2], stamps), "state": list(problem.written.states), "quantile": list(SHOWN_LEVELS)}
    group = xr.Dataset(variables, coordinates)
    labels = problem.dataset.labels
    return group.assign_coords(series=np.array(labels, str)[chosen]) if len(labels) > 1 else group.isel(series=0)
