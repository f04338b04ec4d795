"""The search for a better model in the background, and the adoption of a candidate, which can be undone."""

from dataclasses import dataclass, replace
from typing import Any

from explorer.background.worker import Worker, as_input_error
from explorer.builders.study import Study
from explorer.session.edits import Edits
from explorer.session.likeness import Fingerprint
from explorer.suggestions.ranking import Suggestion, Suggestions, rankings

_KEPT = ("name", "revision", "title", "seed", "data")  # All else in a study gives way to the candidate's.


@dataclass(frozen=True, eq=False)
class Searched:
    """The ranking so far. `note` says why the search ended early, if it did."""

    found: Suggestions
    note: str = ""


class Suggester(Worker):
    """Searches for a better model. `latest` may be read from any thread."""

    latest = Searched(Suggestions())

    def submit(self, study: Study) -> None:
        def publish(searched: Searched) -> None:
            with self._changed:
                if not self._is_superseded():
                    self.latest = searched

        def work(copied: Study) -> None:
            try:
                for found in self._in_turns(rankings(copied)):
                    shown = self.latest.found
                    if (found.progress, len(found)) != (shown.progress, len(shown)):
                        publish(Searched(found))
            except Exception as error:
                publish(Searched(replace(self.latest.found, progress=""), str(as_input_error(error))))

        with self._changed:
            self.latest = Searched(Suggestions(progress="the first candidate"))
            self._submit(study, work)

    def cancel(self) -> None:
        """End the search, and keep the candidates that have ended."""
        with self._changed:
            if self.latest.found.progress:
                note = "The search was cancelled, so there may be better candidates than these."
                self.latest = Searched(replace(self.latest.found, progress=""), note)
                self._queue(lambda: None)

    def clear(self) -> None:
        """End any search, and forget its candidates."""
        with self._changed:
            self.cancel()
            self.latest = Searched(Suggestions())


def _subject(study: Study) -> str:
    """What a ranking is of: the tables, and what is modelled in them. Simulated data depend on the model too."""
    tables = [(each.values(), hash(study.files.uploads.get(each.values()["file"]))) for each in study.data]
    first = study.likelihoods[0].values() if study.likelihoods else {}
    held_out = study.forecast and study.forecast.values()["held_out"]
    model = study.simulate and [
        study.seed,
        *(each.values() for each in (study.simulate, *study.priors, *study.likelihoods)),
    ]
    return repr([tables, str(first.get("column")).casefold(), held_out, model])


class Advice:
    """One session's search, and the candidate that it has adopted. Only the event loop calls it."""

    def __init__(self, study: Study, edits: Edits) -> None:
        self.suggester = Suggester()
        self.shows_all = False
        self._study, self._edits = study, edits
        self._subjects: set[str] = set()
        self._adopted: tuple[Suggestion, str] | None = None  # With the study's fingerprint just after.
        self._replaced: dict[str, Any] = {}  # The parts of the study that it took the place of.

    @property
    def is_stale(self) -> bool:
        """Whether the data have changed since the search began."""
        return bool(self._subjects) and _subject(self._study) not in self._subjects

    @property
    def adopted(self) -> Suggestion | None:
        """The candidate that the study now states, until more than a parameter's value is edited."""
        if self._adopted is None or self._adopted[1] != Fingerprint.of(self._study).rest:
            return None
        return self._adopted[0]

    def search(self) -> None:
        self._subjects = {_subject(self._study)}
        self.suggester.submit(self._study)

    def adopt(self, candidate: Suggestion) -> None:
        """After several in a row, `undo` returns to the model from before the first."""
        study, wanted = self._study, candidate.study
        parts = {key: getattr(wanted, key) for key in wanted.param if key not in _KEPT}
        if study.simulate is not None:
            parts["data"] = wanted.data
            study.files.adopt(wanted.files)
        self._replaced = {key: getattr(study, key) for key in parts} | (self._replaced if self.adopted else {})
        self._edits.replace_parts(parts)
        self._adopted = candidate, Fingerprint.of(study).rest
        self._subjects.add(_subject(study))

    def undo(self) -> None:
        if self.adopted is not None:
            self._edits.replace_parts(self._replaced)
            self._adopted, self._replaced = None, {}
