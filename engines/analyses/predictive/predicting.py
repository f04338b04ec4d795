"""The table `[predictive]`: the replicates' ranges, and a verdict from the one-step residuals."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import xarray as xr
from jaxtyping import Float

from engines.analyses.analysis import Analysis, under_way
from engines.analyses.predictive.replicates import Replicated, Replicator
from engines.analyses.residuals.analysis import described
from engines.analyses.residuals.leftovers import Leftovers, leftovers
from engines.analyses.residuals.one_step import one_step
from engines.errors import InputError, some
from engines.fitting.driver import Fit
from engines.inference.summary import LEVELS
from engines.model.likelihood import why_undrawable
from engines.model.terms import has_exact_values
from engines.settings import setting

_HEADLINES = {
    "good": "The data look like the model's own",
    "poor": "The model does not suit the data",
    "unknown": "The model cannot be judged on these data",
}
_RARE = 0.002  # The chance, under the model, that is taken for a fault.
_COVERAGE, _SCATTER, _RUNS = 0.03, 0.1, 0.2  # Less than these is a trifle, however many data there are.
_MOST_FAULTS = 3


@dataclass(frozen=True, kw_only=True)
class Predictive(Analysis):
    """Draw the data again from the posterior, and set them beside the observed."""

    section = "predictive"
    title = "Replicated data"

    replicates: int = setting("integer", "How many times the data are drawn.", 500, low=100, high=5000)
    bins: int = setting("integer", "Events are counted in this many equal bins.", 30, low=2, high=1000)
    series: int = setting("integer", "The most series to replicate, evenly spaced.", 12, low=1, high=1000, expert=True)

    def run(self, fit: Fit) -> Iterator[xr.Dataset]:
        dataset = fit.problem.dataset
        generator = np.random.default_rng([fit.seed, 1])
        count = min(self.series, dataset.series_count)
        tallies: dict[str, list[_Tally]] = {}
        numbers = [number * dataset.series_count // count for number in range(count)]
        rows, lacking = [], why_undrawable(fit.problem.contributions, "replicates")
        try:
            for number, series in enumerate(numbers):
                doing = under_way(f"Drawing series {number + 1} of {count}…" if count > 1 else "Drawing…")
                for each in Replicator(fit.latest, series, self.replicates, self.bins, generator):
                    if each is not None and len(each.time):
                        if not np.isfinite(each.draws).all():
                            raise InputError(f"The mean or the sd of {each.name} is undefined within the band.")
                        quantiles = np.quantile(each.draws, LEVELS, axis=0, method="inverted_cdf").T
                        tallies.setdefault(each.name, []).append(_Tally.of(each, quantiles))
                        rows.append(_rows(each, quantiles, (dataset.labels or ("",))[series]))
                    yield doing
            if not rows and has_exact_values(fit.problem.model.points):
                yield _by_residuals_alone((yield from _leftovers(fit, numbers)))
                return
            if not rows:
                raise InputError(
                    lacking or "Only measurements, counts and events are drawn again, and this fit has a band for none."
                )
        except InputError as error:
            yield xr.Dataset(attrs=_said("unknown", [error.message]))
            return
        left, doubt = Leftovers((), (), 0), ""
        if any(each[0].sort in ("measurements", "counts") for each in tallies.values()) and not fit.problem.events:
            try:
                left = yield from _leftovers(fit, numbers)
            except InputError as error:
                doubt = f"There are no one-step residuals to test. {error.message}"
        untested = {name: each for name, each in tallies.items() if name not in left.columns}
        faults = [fault for name, each in untested.items() for fault in _faults(name, each)]
        every = [tally for each in tallies.values() for tally in each]
        sentences = [*faults[:_MOST_FAULTS], *described(left), doubt, lacking, *_coverage(list(tallies), every)]
        outcome = "poor" if faults or left.faults else "unknown" if doubt else "good"
        if count < dataset.series_count:
            sentences.append(f"{count} of the {dataset.series_count} series were replicated.")
        columns = {key: np.concatenate([each[key] for each in rows]) for key in rows[0]}
        columns["time"] = np.minimum(dataset.clock.stamps(columns["time"]), dataset.clock.end)
        variables: dict[str, Any] = {
            key: (("row", "quantile")[: values.ndim], values) for key, values in columns.items()
        }
        group = xr.Dataset(variables, {"quantile": list(LEVELS)}, _said(outcome, sentences))
        yield group.set_coords(["time", "series", "signal", "sort"]).assign_attrs(coverage=_share(every))


def _leftovers(fit: Fit, numbers: Sequence[int]) -> Generator[xr.Dataset, None, Leftovers]:
    """Of the fit's residuals if it has them already, and otherwise of those in the series with these `numbers`."""
    group = fit.latest.groups.get("residuals")
    if group is None or "residual" not in group:
        group = (yield from one_step(fit.latest, fit.seed, numbers)).residuals()
    return leftovers(group, fit.problem.clock, fit.problem.diffusion.dimension)


def _by_residuals_alone(left: Leftovers) -> xr.Dataset:
    outcome = "poor" if left.faults else "good" if left.columns else "unknown"
    why = "Exact values would be drawn again as they are, so only their one-step residuals can be tested."
    return xr.Dataset(attrs=_said(outcome, [*described(left), why]))


def _said(outcome: str, sentences: Sequence[str]) -> dict[str, str]:
    return {"outcome": outcome, "headline": _HEADLINES[outcome], "words": " ".join(filter(None, sentences))}


def _rows(each: Replicated, quantiles: Float[np.ndarray, "rows levels"], series: str) -> dict[str, np.ndarray]:
    about = {"series": series, "signal": each.name, "sort": each.sort}
    found = {"time": each.time, "observed": each.observed * 1.0, "replicate": each.draws[0], "quantiles": quantiles}
    return found | {key: np.full(len(each.time), words) for key, words in about.items()}


@dataclass(frozen=True)
class _Tally:
    """What is kept of one quantity in one series."""

    sort: str
    rows: int
    inside: int  # Of the observed, in the 90% range,
    replicated: np.ndarray  # and the same of each replicate.
    squares: float
    residuals: Float[np.ndarray, " rows"]
    exploded: int

    @classmethod
    def of(cls, each: Replicated, quantiles: Float[np.ndarray, "rows levels"]) -> "_Tally":
        low, high = (quantiles[:, LEVELS.index(level)] for level in (0.05, 0.95))
        inside, replicated = (
            ((low <= values) & (values <= high)).sum(axis=-1) for values in (each.observed, each.draws)
        )
        residuals = (each.observed - each.draws.mean(axis=0)) / np.where((sd := each.draws.std(axis=0)) > 0, sd, np.inf)
        squares = np.nan if each.squares is None else float(each.squares.sum())
        return cls(each.sort, len(low), int(inside), replicated, squares, residuals, each.exploded)


def _share(tallies: Sequence[_Tally]) -> float:
    return sum(each.inside for each in tallies) / sum(each.rows for each in tallies)


def _faults(name: str, tallies: Sequence[_Tally]) -> Iterator[str]:
    """For data with no residuals, such as events. The fit has seen them, so each test errs towards the model."""
    rows, share = sum(each.rows for each in tallies), _share(tallies)
    shares = np.sum([each.replicated for each in tallies], axis=0) / rows
    if np.mean(shares <= share) <= _RARE and share < shares.mean() - _COVERAGE:
        yield f"Too many values of {name} lie outside the 90% range: {1 - share:.0%}."
    if not np.isnan(squares := sum(each.squares for each in tallies)):
        law, scatter = scipy.stats.chi2(rows), np.sqrt(squares / rows)
        if min(law.cdf(squares), law.sf(squares)) < _RARE / 2 and abs(scatter - 1) > _SCATTER:
            yield f"The errors of {name} are {scatter:.2g} times the size that its sd says."
    if tallies[0].sort == "hawkes":
        if (exploded := sum(each.exploded for each in tallies) / len(shares) / len(tallies)) > 0.5:
            yield f"{exploded:.0%} of the replicates exploded, to many times the observed events."
        return
    lagged = sum(each.residuals[1:] @ each.residuals[:-1] for each in tallies)
    runs = lagged / (sum(each.residuals @ each.residuals for each in tallies) or 1.0)
    if runs > max(scipy.stats.norm.isf(_RARE) / rows**0.5, _RUNS):
        yield f"The misses of {name} come in runs (correlation {runs:.2f}), so the path may be too stiff."


def _coverage(names: Sequence[str], tallies: Sequence[_Tally]) -> Iterator[str]:
    rows, sorts = sum(each.rows for each in tallies), {each.sort for each in tallies}
    expected = sum(each.replicated.mean() for each in tallies) / rows
    what = "bins" if sorts <= {"events", "hawkes"} else "values"
    yield f"The 90% range holds {_share(tallies):.0%} of the {rows:,} {what} of {some(names, 3)},"
    yield f"and {expected:.0%} of a replicate's."
    if sorts != {"hawkes"}:
        yield "The fit has seen these same data, so a good model holds more of them."
    if "hawkes" in sorts:
        yield "Each Hawkes replicate is a whole new history, so its bursts fall at other times."
