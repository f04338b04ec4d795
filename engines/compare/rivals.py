"""The table `[comparison]`: the same problem by other methods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from engines.compare.overlay import Entry, comparisons
from engines.driver import Run
from engines.errors import InputError, suggest, within
from engines.method import Method
from engines.methods import METHODS
from engines.model.clock import stamps
from engines.sequel import Sequel, under_way
from engines.settings import setting

_BY_SPEED = ("kalman", "mle", "ep", "grid", "moments", "particle", "slice", "nuts", "vsmc", "neural")
_KINDS = [kind for kind in dict.fromkeys([*_BY_SPEED, *METHODS]) if kind != "auto"]


def applicable(run: Run) -> list[Method]:
    """Every method that takes its problem, the fast ones first. Its own keeps its settings."""
    methods = [run.method if kind == run.method.kind else _like(run, kind) for kind in _KINDS]
    return [each for each in methods if not each.refusal(run.problem)]


def _like(run: Run, kind: str) -> Method:
    return replace(METHODS[kind](), per_series=run.method.per_series, device=run.method.device)


def race(run: Run, methods: Sequence[Method]) -> Iterator[str | Run | InputError]:
    """Fit its problem by each method in turn: words on the progress, and then the finished run or why there is none."""
    for number, method in enumerate(methods, 1):
        doing = f"Running {method.kind}, {number} of {len(methods)}"
        yield f"{doing}…"
        try:
            rival = Run(run.problem, method, run.seed, heading=run.latest.heading)
            for snapshot in rival:
                if snapshot.is_finished:
                    break
                yield f"{doing}: " + ("compiling…" if snapshot.status == "compiling" else f"step {snapshot.iteration}")
        except InputError as error:
            yield InputError(f"Not {method.kind}: {error.message}")
        else:
            yield rival if snapshot.has_bands else InputError(f"{method.kind} failed. {snapshot.failure}")


@dataclass(frozen=True, kw_only=True)
class Comparison(Sequel):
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
            if kind not in _KINDS:
                raise InputError(f"There is no method {kind!r} to compare.{suggest(kind, _KINDS)}", ("methods",))

    def check(self, run: Run) -> None:
        with within("time"):
            run.problem.clock.elapsed(stamps([] if self.time is None else [self.time]))
        labels = run.problem.dataset.labels
        if self.series is not None and (len(labels) < 2 or self.series not in labels):
            raise InputError(f"There is no series {self.series!r}.{suggest(self.series, labels)}", ("series",))

    def after(self, run: Run) -> Iterator[xr.Dataset]:
        listed = [_like(run, kind) for kind in dict.fromkeys(self.methods)] if self.methods else applicable(run)
        entries, notes = [Entry(run.method.kind, run.latest.result, run)], list[str]()
        for news in race(run, [each for each in listed if each.kind != run.method.kind]):
            if isinstance(news, Run):
                run.rivals = [*run.rivals, news]
                entries.append(Entry(news.method.kind, news.latest.result, news))
            elif isinstance(news, InputError):
                notes.append(news.message)
            else:
                yield under_way(news)
        for latest in comparisons(entries, 0, self.series, self.time):
            group = latest.assign_attrs(left_out="\n".join(notes))
            yield under_way("Working out the densities…")
        yield group if self.timed else group.drop_vars(["seconds", "objective_seconds"])
