"""The candidates in order of merit, as the page, the command and `explorer.suggest` give them."""

import math
import os
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from engines.errors import InputError
from explorer.builders.study import Study
from explorer.data.numerals import suspected_code
from explorer.suggestions.record import Record, record_of
from explorer.suggestions.search import Search, Trial
from explorer.suggestions.studies import Template
from explorer.suggestions.wording import CLOSE, reason, title

_FOOTING = (
    "A score is the log evidence of a quick fit, with all parameters integrated out under priors that are scaled to "
    "the data, less a cost for complexity. A gain is the score less the random walk's."
)


@dataclass(frozen=True, eq=False)
class Suggestion:
    """One candidate.

    Attributes:
        title: The model in a few words.
        score: Its log evidence, less a cost for each season and each other departure from a plain random walk.
            It is minus infinity after a failure.
        gain: The score less that of the simplest candidate.
        reason: Why it is better or worse than the candidate that it was made from.
        residuals: What its one-step residuals still show.
        failure: Why it has no fit, if it has none.
        level: "walk", "trend", "reverting" or "smooth"; or the kernel of a Hawkes process.
        periods: Those of its seasons, in the study's unit of time.
        family: The kind of its likelihood.
    """

    title: str
    score: float
    gain: float
    reason: str
    residuals: str
    failure: str
    level: str
    periods: tuple[float, ...]
    family: str
    _source: tuple[Template, Trial] = field(repr=False)

    @property
    def study(self) -> Study:
        """A new study of the same data with this model, ready to fit."""
        if self.failure:
            raise InputError(f"{self.title} has no fit. {self.failure}")
        return self._source[0].study(self._source[1])


@dataclass(frozen=True, eq=False, repr=False)
class Suggestions(Sequence[Suggestion]):
    """The candidates, with the best first and any failures last. Printing it gives the whole ranking.

    Attributes:
        notes: How they were scored, and what was left out.
        progress: The candidate in hand. It is empty once the search has ended.
    """

    candidates: tuple[Suggestion, ...] = ()
    notes: tuple[str, ...] = ()
    progress: str = ""

    def __len__(self) -> int:
        return len(self.candidates)

    def __getitem__(self, index):  # type: ignore[no-untyped-def]
        return self.candidates[index]

    @property
    def best(self) -> Suggestion:
        """The candidate with the highest score."""
        return self.candidates[0]

    @property
    def verdict(self) -> str:
        """One sentence on the leader."""
        if not self.candidates or self.best.failure:
            return "No candidate could be fitted."
        if self.best.gain < CLOSE:
            return "No candidate is clearly better than a random walk."
        is_close = len(self) > 1 and self.best.score - self.candidates[1].score < CLOSE
        return f"The best is: {self.best.title}.{' The second is about as good.' if is_close else ''}"

    def __repr__(self) -> str:
        lines = [self.verdict, ""]
        for rank, each in enumerate(self.candidates, 1):
            lines.append(f"{rank:2}. {each.title}: {'no fit' if each.failure else f'{each.gain:+,.1f}'}")
            words = each.failure or f"{each.reason} {each.residuals}"
            lines.append(textwrap.fill(words, 100, initial_indent="    ", subsequent_indent="    "))
        return "\n".join([*lines, "", textwrap.fill(" ".join(self.notes), 100)])


def rankings(study: Study) -> Iterator[Suggestions]:
    """The ranking so far, again and again as the search goes on. To cancel it, leave off."""
    problem, heading = study.prepare()
    whole, record = record_of(problem)
    template, search = Template(study, whole), Search(whole, record, heading.labels["time"])
    found, first = Suggestions(notes=_notes(record, template)), math.nan
    for news in search:
        if isinstance(news, str):
            yield replace(found, progress=news)
            continue
        first = first if math.isfinite(first) else news.score
        suggestion = Suggestion(
            title=title(news),
            score=news.score,
            gain=-math.inf if news.failure else news.score - first,
            reason="" if news.failure else reason(news, search.unit),
            residuals=news.leftovers,
            failure=news.failure,
            level=news.form.level,
            periods=tuple(each.period for each in news.form.seasons),
            family=news.form.family,
            _source=(template, news),
        )
        found = replace(found, candidates=tuple(sorted([*found, suggestion], key=lambda each: -each.score)))
        yield replace(found, progress=suggestion.title)
    yield found


def _notes(record: Record, template: Template) -> tuple[str, ...]:
    notes = [_FOOTING, record.note]
    if record.column and (code := suspected_code(record.values)) is not None:
        notes.append(f'If {code:g} marks a gap in {record.column}, add it to "missing" under Data, and search again.')
    if record.sort == "whole numbers":
        notes.append(f"The values of {record.column} are whole numbers, so they were tried as counts too.")
    if len(record.problem.likelihoods) > 1:
        notes.append(f"The candidates model {record.column or 'the events'} alone, without the other likelihoods.")
    if template.frozen:
        notes.append("A candidate keeps the simulated data as a file, so that they stay the same.")
    return tuple(filter(None, notes))


def suggest(study: Study | str | os.PathLike[str]) -> Suggestions:
    """Try a small set of sound models on a study's data, and rank them. The study is not changed.

    Args:
        study: A `Study`, or the path of a study file. Its first likelihood says which column or events to model.

    Returns:
        The candidates, with the best first. Each has a `study`, and sentences on its merit and its residuals.

    Raises:
        InputError: If the study cannot be used, or no candidate is a model of such data.

    Example:
        found = explorer.suggest(explorer.Study.from_data("sales.csv"))
        print(found)
        result = explorer.fit(found.best.study)
    """
    for found in rankings(study if isinstance(study, Study) else Study.load(study)):  # noqa: B007 (the last is whole)
        pass
    return found
