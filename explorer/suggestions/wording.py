"""The sentences that say why a candidate is better, or worse, than those that it was made from."""

import math
from typing import NamedTuple

from explorer.suggestions.forms import FAMILIES, LEVELS, MATERN_ORDERS
from explorer.suggestions.search import Trial

CLOSE = 2.0  # A smaller difference in score is too little to choose by.
_OVERDISPERSED, _BRIEF = 2, 1 / 50  # In Poisson variances, and as a share of the data's span.


class _Change(NamedTuple):
    """What was `done`, what that says of the data if it helps, and what it leaves the model with."""

    done: str
    meaning: str
    part: str


def title(trial: Trial) -> str:
    """The model in a few words."""
    return trial.form.title + (" with correlated overdispersion" if _dispersion(trial) > _OVERDISPERSED else "")


def _dispersion(trial: Trial) -> float:
    """The variance of a typical Poisson count over its mean, once brief departures of the log rate count as scatter."""
    if trial.failure or trial.fit is None or trial.form.family != "poisson" or trial.form.level not in MATERN_ORDERS:
        return 1
    record, values = trial.fit.record, trial.estimates
    if values["length"] > _BRIEF * record.span:
        return 1
    return 1 + float(record.values.mean()) * math.expm1(min(values["amplitude"] ** 2, 50))


def reason(trial: Trial, unit: str) -> str:
    """What its last change does to the score and says of the data, and what the changes before that gained."""
    parent = trial.parent
    if parent is None:
        return "This is the simplest candidate, which the others are measured from."
    change, gain = _change(trial, parent, unit), trial.score - parent.score
    if not math.isfinite(gain):
        return f"{change.done} gives a fit where there was none."
    if abs(gain) < CLOSE:
        words = f"{change.done} moves the score by {gain:+.1f}, which is too little to choose by."
    else:
        words = (
            f"{change.done} gains {gain:,.1f}: {change.meaning}." if gain > 0 else f"{change.done} loses {-gain:,.1f}."
        )
    if (dispersion := _dispersion(trial)) > _OVERDISPERSED:
        words += (
            f" The counts are overdispersed, with about {float(f'{dispersion:.2g}'):,g} times the Poisson variance. "
            "Neighbouring rows share the excess, so the level carries it."
        )
    earlier: list[str] = []
    while (before := parent.parent) is not None:
        is_undone = parent.form.family not in (before.form.family, trial.form.family)
        if CLOSE <= (gain := parent.score - before.score) < math.inf and not is_undone:
            earlier.insert(0, f"{_change(parent, before, unit).part} ({gain:+,.0f})")
        parent = before
    return f"{words} Earlier gains: {', '.join(earlier)}." if earlier else words


def _change(trial: Trial, parent: Trial, unit: str) -> _Change:
    form, before, values = trial.form, parent.form, trial.estimates
    if form.family == "hawkes":
        meaning = f"each event directly sets off {values['branching']:.2g} more on average"
        return _Change("Self-excitation in place of a wandering rate", meaning, "self-excitation")
    if form.family != before.family:
        meaning = {
            "gaussian": "the noise is of one size, with no outliers",
            "student_t": "a few values lie far out, and no longer pull the path",
            "log_normal": "the changes and the noise grow in proportion to the level",
            "poisson": "the values are counts, whose noise grows with their mean",
            "negative_binomial": f"the counts scatter by {values.get('size', 1) ** -0.5:.0%} beyond Poisson noise",
        }[form.family]
        return _Change(
            f"Going from {FAMILIES[before.family]} to {FAMILIES[form.family]}", meaning, FAMILIES[form.family]
        )
    if form.level != before.level:
        time = f"about {values.get('length', 0):.3g} {f'{unit}s' if unit else 'in time'}"
        meaning = {
            "walk": "the level keeps no direction, and has no mean to return to",
            "trend": "the level keeps its direction from one time to the next",
            "reverting": f"the level returns to its mean over {time}",
            "smooth": f"the level swings smoothly about its mean, over {time}",
        }[form.level]
        return _Change(f"Going from {LEVELS[before.level]} to {LEVELS[form.level]}", meaning, LEVELS[form.level])
    if len(form.seasons) < len(before.seasons):
        (season,) = set(before.seasons) - set(form.seasons)
        return _Change(f"Dropping the {season.name}", "the rest of the model explains as much", f"no {season.name}")
    (season,) = set(form.seasons) - set(before.seasons)
    if len(form.seasons) == len(before.seasons):
        done = f"Giving the {season.name} {season.harmonics} harmonics"
        return _Change(done, "its shape has finer detail", "more harmonics")
    meaning = "the data repeat at that period, by more than chance would give"
    return _Change(f"Adding a {season.name}", meaning, season.name)
