"""The table `[comparison]`: the same problem by other methods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from engines.analyses.analysis import Analysis, Findings, under_way
from engines.analyses.compare.overlay import Entry, comparisons
from engines.errors import InputError, suggest, within
from engines.fitting.driver import Fit
from engines.inference.capabilities import Climbs, asks_to_integrate
from engines.inference.method import Method
from engines.inference.suitability import refusal
from engines.methods import METHODS
from engines.model.data.clock import stamps
from engines.settings import setting

_BY_SPEED = ("kalman", "mle", "ep", "grid", "moments", "particle", "slice", "nuts", "vsmc", "neural")


def _kinds() -> list[str]:
    """Every method that can be compared, the fast ones first."""
    return [kind for kind in dict.fromkeys([*_BY_SPEED, *METHODS]) if kind != "auto"]


def applicable(fit: Fit) -> list[Method]:
    """Every method that takes the problem of `fit`, the fast ones first. Its own keeps its settings."""
    methods = [fit.method if kind == fit.method.kind else _like(fit, kind) for kind in _kinds()]
    return [each for each in methods if not refusal(each, fit.problem)]


def _like(fit: Fit, kind: str) -> Method:
    method = replace(METHODS[kind](), per_series=fit.method.per_series, device=fit.method.device)
    if asks_to_integrate(fit.method) and isinstance(method, Climbs):
        return replace(method, parameters="integrated")
    return method


def race(fit: Fit, methods: Sequence[Method]) -> Iterator[str | Fit | InputError]:
    """Fit its problem by each method in turn: words on the progress, and then the finished run or why there is none."""
    for number, method in enumerate(methods, 1):
        doing = f"Running {method.kind}, {number} of {len(methods)}"
        yield f"{doing}…"
        try:
            rival = Fit(fit.problem, method, fit.seed, heading=fit.latest.heading)
            for snapshot in rival:
                if snapshot.is_finished:
                    break
                yield f"{doing}: " + ("compiling…" if snapshot.status == "compiling" else f"step {snapshot.iteration}")
        except InputError as error:
            yield InputError(f"Not {method.kind}: {error.message}")
        else:
            yield rival if snapshot.has_bands else InputError(f"{method.kind} failed. {snapshot.failure}")


@dataclass(frozen=True, kw_only=True)
class Comparison(Analysis):
    """Fit the same model by other methods, and set the answers side by side."""

    section = "comparison"
    title = "Compare with other methods"

    methods: list[str] | None = setting("names", "Their kinds; by default every one that applies.", None)
    time: Any = setting("time", "For the densities; by default where the methods differ most.", None)
    series: str | None = setting("text", "The series whose bands are saved; by default the first.", None, expert=True)
    timed: bool = setting("boolean", "Save the seconds too, which differ from run to run.", False, expert=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for kind in self.methods or ():
            if kind not in _kinds():
                raise InputError(f"There is no method {kind!r} to compare.{suggest(kind, _kinds())}", ("methods",))

    def validate(self, fit: Fit) -> None:
        with within("time"):
            fit.problem.clock.elapsed(stamps([] if self.time is None else [self.time]))
        labels = fit.problem.dataset.labels
        if self.series is not None and (len(labels) < 2 or self.series not in labels):
            raise InputError(f"There is no series {self.series!r}.{suggest(self.series, labels)}", ("series",))

    def run(self, fit: Fit) -> Iterator[xr.Dataset | Findings]:
        listed = [_like(fit, kind) for kind in dict.fromkeys(self.methods)] if self.methods else applicable(fit)
        entries = [Entry(fit.method.kind, fit.latest.result, fit)]
        notes: list[str] = []
        for news in race(fit, [each for each in listed if each.kind != fit.method.kind]):
            if isinstance(news, Fit):
                entries.append(Entry(news.method.kind, news.latest.result, news))
                yield Findings(fits=[news])
            elif isinstance(news, InputError):
                notes.append(news.message)
            else:
                yield under_way(news)
        for latest in comparisons(entries, 0, self.series, self.time):
            group = latest.assign_attrs(left_out="\n".join(notes))
            yield under_way("Working out the densities…")
        yield group if self.timed else group.drop_vars(["seconds", "objective_seconds"])
