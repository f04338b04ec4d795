"""The greedy search: change one choice of the leading candidate at a time, and keep a change that raises the score."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field

from engines.errors import InputError
from explorer.suggestions import checks
from explorer.suggestions.forms import KERNELS, LEVELS, Form, Season
from explorer.suggestions.hawkes import HawkesFit
from explorer.suggestions.integration import integrate
from explorer.suggestions.levels import LevelFit
from explorer.suggestions.periods import calendar_seasons, periodogram_season, time_unit
from explorer.suggestions.record import Record, Rows

_FAMILIES = {
    "measurements": ("gaussian", "log_normal", "student_t"),
    "whole numbers": ("gaussian", "poisson", "negative_binomial"),
    "counts": ("poisson", "negative_binomial"),
    "events": ("cox",),
}
_HARMONICS = (1, 2, 3, 4, 6)
_MOST_ROUNDS, _MOST_SEASONS = 3, 3
# In all the seasons together. Each adds two states to the full fit, whose work grows as the cube of their number.
_MOST_HARMONICS, _MOST_HARMONICS_IF_LONG, _LONG = 8, 6, 2000


@dataclass(eq=False)
class Trial:
    """A candidate that has been fitted, or has a `failure`. It differs from its `parent` in one choice."""

    form: Form
    parent: "Trial | None"
    score: float = -math.inf
    estimates: dict[str, float] = field(default_factory=dict)
    fit: LevelFit | HawkesFit | None = None
    failure: str = ""
    residuals: Rows | None = None
    leftovers: str = ""


Steps = Iterator[Trial | str]


class Search:
    """Iterating does the work. It gives each `Trial` as it ends, and between them the title of the one in hand."""

    def __init__(self, whole: Record, record: Record, time_label: str) -> None:
        self._whole, self._record, self._time_label = whole, record, time_label
        self.unit = time_unit(record, time_label)
        self._calendar = calendar_seasons(record, self.unit)
        self._fitted: dict[Form, Trial] = {}
        self._listed: list[Trial] = []

    def __iter__(self) -> Steps:
        families = _FAMILIES[self._record.sort]
        yield from self._try(Form(families[0]), None)
        if self._record.sort == "events":
            for kernel in KERNELS:
                yield from self._try(Form("hawkes", kernel), self._listed[0])
        elif self._record.sort != "measurements":  # The wrong law of counts would distort every other choice.
            yield from self._vary("family", families)
        for _ in range(_MOST_ROUNDS):
            before = self._leader
            yield from self._add_seasons()
            yield from self._vary("level", tuple(LEVELS))
            yield from self._vary("family", families)
            yield from self._vary_poisson_levels()
            yield from self._drop_seasons()
            if self._leader is before:
                return

    @property
    def _leader(self) -> Trial:
        """The best with a level. A Hawkes process has no choices to vary."""
        return max((each for each in self._listed if each.form.family != "hawkes"), key=lambda each: each.score)

    def _vary_poisson_levels(self) -> Steps:
        """A level that reverts quickly and extra scatter are rivals, so neither gains once the other is in."""
        leader = self._leader
        if leader.form.family == "negative_binomial":
            yield from self._try(plain := leader.form._replace(family="poisson"), leader)
            yield from self._vary("level", tuple(LEVELS), self._fitted[plain])

    def _vary(self, choice: str, options: tuple[str, ...], parent: Trial | None = None) -> Steps:
        parent = parent or self._leader
        refused = {each.form.family for each in self._listed if each.fit is None}
        for option in options:
            if option not in refused:
                yield from self._try(parent.form._replace(**{choice: option}), parent)  # type: ignore[arg-type]

    def _add_seasons(self) -> Steps:
        for season in dict.fromkeys(
            [*self._calendar, *(each._replace(harmonics=1) for each in self._leader.form.seasons)]
        ):
            yield from self._try_season(season)
        leader = self._leader
        if leader.residuals is not None:
            peak = periodogram_season(self._record, leader.residuals, self.unit, leader.form.seasons)
            resolution = 1 / self._record.span
            if peak and all(abs(1 / peak.period - 1 / each.period) > resolution for each in self._calendar):
                yield from self._try_season(peak)

    def _try_season(self, season: Season) -> Steps:
        """With ever more harmonics, until two in a row have not helped. Only the best of them is listed."""
        parent = self._leader
        others = [each for each in parent.form.seasons if each.period != season.period]
        present = sum(each.harmonics for each in parent.form.seasons if each.period == season.period)
        room = _MOST_HARMONICS_IF_LONG if len(self._whole.time) > _LONG else _MOST_HARMONICS
        most = min(room - sum(each.harmonics for each in others), 1.06 * season.period / (2 * self._record.gap))
        trials = [parent] if present else []
        for harmonics in (each for each in _HARMONICS if present < each <= most and len(others) < _MOST_SEASONS):
            seasons = tuple(sorted([*others, season._replace(harmonics=harmonics)]))
            trials.append(
                (yield from self._fit(parent.form._replace(seasons=seasons), trials[-1] if trials else parent))
            )
            if max(trials, key=lambda each: each.score) not in trials[-2:]:
                break
        if trials:
            yield from self._list(max(trials, key=lambda each: each.score), parent)

    def _drop_seasons(self) -> Steps:
        """A season may have stood in for something that a later choice explains."""
        parent = self._leader
        for season in parent.form.seasons:
            others = tuple(each for each in parent.form.seasons if each != season)
            yield from self._try(parent.form._replace(seasons=others), parent)

    def _try(self, form: Form, parent: Trial | None) -> Steps:
        yield from self._list((yield from self._fit(form, parent)), parent)

    def _fit(self, form: Form, near: Trial | None) -> Generator[str, None, Trial]:
        if form in self._fitted:
            return self._fitted[form]
        trial = self._fitted[form] = Trial(form, None)
        try:
            is_hawkes = form.family == "hawkes"
            trial.fit = HawkesFit(self._record, form) if is_hawkes else LevelFit(self._whole, self._record, form)
            steps = integrate(trial.fit.log_evidence, trial.fit.medians, near.estimates if near else {})
            while True:
                next(steps)
                yield form.title
        except StopIteration as ended:
            evidence, trial.estimates = ended.value
            trial.score = float(evidence - form.cost)
        except Exception as error:  # One candidate's failure must not end the search.
            trial.failure = _cause(error)
        return trial

    def _list(self, trial: Trial, parent: Trial | None) -> Steps:
        if trial in self._listed:
            return
        trial.parent = parent
        if not trial.failure:
            try:
                self._check(trial)
            except Exception as error:
                trial.leftovers = f"Its residuals could not be tested. {_cause(error)}"
        self._listed.append(trial)
        yield trial

    def _check(self, trial: Trial) -> None:
        assert trial.fit is not None
        if isinstance(trial.fit, HawkesFit):
            trial.leftovers = checks.on_events(trial.fit.compensators(trial.estimates))
            return
        trial.residuals, means, sds = trial.fit.residuals(trial.estimates)
        if trial.form.family == "cox":
            trial.leftovers = checks.on_events(checks.cox_compensators(self._record, means, sds))
        else:
            trial.leftovers = checks.on_column(self._record, trial.form, trial.residuals, sds, self._time_label)


def _cause(error: Exception) -> str:
    return error.message if isinstance(error, InputError) else f"Unexpected {type(error).__name__}: {error}"
