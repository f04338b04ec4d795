"""The parts of a season that the times of the data cannot see, and the finite start that they get.

At quarterly times the sine of the second harmonic is always zero, and the third harmonic repeats the first. The
likelihood is then constant along some direction of the initial state, so its integral against a flat start is infinite.

Each flat state of a season adds a known wave to the observations. Going up through the harmonics, a state is unseen if
its wave is a combination of the earlier ones, and of a constant if some other state starts flat. An unseen state starts
normal about zero, with the sd of the data's changes from row to row. The flat states can mimic its wave, so that sd has
no effect on the evidence or on the fit at the data's times. It only sets the band between them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from engines.model.data.dataset import Dataset, Held
from engines.model.diffusion import Component, Diffusion
from engines.model.expressions.formula import Formula
from engines.model.likelihood import Contribution
from engines.model.start_scales import implied_values, sees
from engines.model.terms import BinTerm, PointTerm

# A wave of amplitude 1 is unseen if the earlier ones leave less than this of it, as a root mean square. Calendar months
# differ in length, and so leave about 0.08 of the sixth harmonic.
_FAINT = 0.15
# Waves are also alike over less than two periods, but there more data would tell them apart. Only round-off counts.
_LOST = 1e-6
_NEAR_NYQUIST = 0.4  # In cycles for each step between rows.
_MOST_ROWS = 20_000

Spans = Float[np.ndarray, "rows 2"]


def with_unseen_harmonics(
    diffusion: Diffusion, seasons: Sequence[Component], contributions: Sequence[Contribution], dataset: Dataset
) -> tuple[Diffusion, dict[str, list[Held]]]:
    """The prior with a finite start for each state that some series cannot see, and their sds as covariates."""
    flat = {state for state, is_flat in zip(diffusion.states, diffusion.flat, strict=True) if is_flat}
    others = flat.difference(*(season.states for season in seasons))
    unseen: set[str] = set()
    terms: list[PointTerm | BinTerm] = [each.term for own in contributions for each in own.points]
    terms += [each.term for own in contributions for each in own.bins]
    for series in range(dataset.series_count):
        groups: dict[tuple[int, ...], tuple[Spans, list[Component]]] = {}  # Seasons that the same terms observe.
        for season in seasons:
            if (seen := _observations(season.states[0], contributions, series)) is not None:
                groups.setdefault(tuple(seen[0]), (seen[1], []))[1].append(season)
        for spans, group in groups.values():
            together = [term for term in terms if sees(term.formulas, group[0].states[0])]
            has_level = any(sees(term.formulas, state) for term in together for state in others)
            unseen.update(_unseen(group, flat, spans, has_level, dataset))

    points = [each for own in contributions for each in own.points]
    sds, covariates = list(diffusion.initial_sds), {}
    for season in seasons:
        if own := unseen.intersection(season.states):
            name, changes = f"`size of {season.states[0]}", np.diff(implied_values(season.states[0], points, dataset))
            size = np.sqrt(np.mean(changes**2)) if changes.any() else 1.0
            covariates[name] = [Held(np.zeros(1), np.array([size]))] * dataset.series_count
            for state in own:
                sds[diffusion.states.index(state)] = Formula(("name", name), diffusion.states)
    still_flat = tuple(state in flat - unseen for state in diffusion.states)
    return replace(diffusion, initial_sds=tuple(sds), flat=still_flat), covariates


def _observations(state: str, contributions: Sequence[Contribution], series: int) -> tuple[list[int], Spans] | None:
    """Which terms observe `state`, and the start and end of each of their rows. None if it is watched all the time."""
    if any(sees(each.term.formulas, state) for own in contributions for each in own.accruals):
        return None
    rows = [(each, each.time, each.time) for own in contributions for each in own.points]
    rows += [(each, each.start, each.end) for own in contributions for each in own.bins]  # type: ignore[misc]
    seen = {
        index: np.column_stack([start, end])[each.series == series]
        for index, (each, start, end) in enumerate(rows)
        if sees(each.term.formulas, state)
    }
    return list(seen), np.concatenate([np.zeros((0, 2)), *seen.values()])[:_MOST_ROWS]


def _unseen(
    seasons: Sequence[Component], flat: set[str], spans: Spans, has_level: bool, dataset: Dataset
) -> Iterator[str]:
    """By Gram-Schmidt on the waves. Of the two in a pair, the one that is better seen goes first."""
    rows = max(len(spans), 1)
    basis = np.full((len(spans), int(has_level)), rows**-0.5)

    def left_of(wave: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        once = wave - basis @ (basis.T @ wave)
        return once - basis @ (basis.T @ once)

    gaps = np.diff(np.unique(spans[:, 0]))
    for season in seasons:
        assert season.period
        if "t" in season.period.names or dataset.columns_in([season.period]):  # Its phases then do not repeat.
            continue
        period = float(season.period.on_host(dataset.values))
        is_learned = any(name in dataset.learned for name in season.period.names)
        waves = _waves(season, period, spans)
        least = _FAINT if gaps.sum() >= 2 * period else _LOST
        for number, pair in enumerate(zip(season.states[::2], season.states[1::2], strict=True), 1):
            # A learned period could move to where this pair is aliased, and the evidence would have a pole there.
            is_at_risk = is_learned and len(gaps) and number * np.median(gaps) / period > _NEAR_NYQUIST
            ranked = sorted(flat.intersection(pair), key=lambda state: (-np.linalg.norm(left_of(waves[state])), state))
            for rank, state in enumerate(ranked):
                left = left_of(waves[state])
                if np.linalg.norm(left) <= least * np.sqrt(rows) or (is_at_risk and rank):
                    yield state
                else:
                    basis = np.column_stack([basis, left / np.linalg.norm(left)])


def _waves(season: Component, period: float, spans: Spans) -> dict[str, Float[np.ndarray, " rows"]]:
    """What a start of 1 in each state alone adds to the season, averaged over each row's span."""
    cycles = np.arange(1, len(season.states) // 2 + 1)[:, None] / period
    turned = np.exp(2j * np.pi * cycles * spans.mean(axis=1)) * np.sinc(cycles * (spans[:, 1] - spans[:, 0]))
    turned[1:] -= turned[0].real  # With the sum held, a later harmonic's first state is taken from the first's.
    return dict(zip(season.states, (part for each in turned for part in (each.real, each.imag)), strict=True))
