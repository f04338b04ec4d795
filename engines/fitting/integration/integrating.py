"""The setting `parameters = "integrated"`, for any method that can give its objective at other values.

1. Each peak that the search found gives a mode and a scale (`modes`).
2. The evidence times the prior is integrated about each (`lattice`, or `importance` for many parameters). That gives
   the marginal likelihood, and draws of the parameters.
3. The method is run in full at a few weighted points that stand for the draws (`rules`, `averaging`), and the bands
   are those of the mixture (`mixture`). These fits also correct the evidence of step 2, which may be a quick one.
"""

from collections.abc import Generator, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from engines.errors import reworded, some
from engines.fitting.integration.averaging import Average, averaged
from engines.fitting.integration.estimates import estimates
from engines.fitting.integration.importance import by_importance
from engines.fitting.integration.lattice import MOST_PARAMETERS, by_quadrature
from engines.fitting.integration.modes import Mode, log_share, mode_near
from engines.fitting.integration.notices import doubts
from engines.fitting.integration.target import Integral, Points, Target, systematic
from engines.fitting.per_series import SeriesStepper, joined_summary
from engines.fitting.search.climbs import Found
from engines.fitting.search.peaks import Peak
from engines.fitting.stepping import Stepper
from engines.inference.capabilities import SettlesFirst
from engines.inference.method import Status
from engines.inference.normal_approximation import laplace_warnings
from engines.inference.registry import METHODS
from engines.inference.sampling.diagnosis import supplied_priors
from engines.inference.suitability import refusal
from engines.inference.summary import Summary
from engines.model.problem import Problem
from engines.results.derived import is_finite

DRAWS = 4000
_DENSITY_DRAWS = 4  # Times as many, for the densities.
_FEWEST_DRAWS = 4  # A peak with fewer is left out of the draws and the bands.


class Mixture(NamedTuple):
    """The values of the parameters that the bands average over, with their weights, and the fit at the mode."""

    stepper: Stepper
    values: Float[np.ndarray, "components p"]
    weights: Float[np.ndarray, " components"]

    def components(self) -> Iterator[tuple[float, Stepper]]:
        """Each weight with its finished fit, which is made afresh."""
        for weight, values in zip(self.weights, self.values, strict=True):
            held = self.stepper.held_at(values)
            while not held.is_done:
                held.advance()
            yield weight, held


class Integrated(NamedTuple):
    """The answer with the parameters integrated out.

    Attributes:
        mixtures: One, or one for each series that is fitted alone.
        attributes: What the result says of how it was done.
        outdated: The method's warnings about its normal approximation, which is no longer used.
    """

    summary: Summary
    mixtures: Sequence[Mixture]
    attributes: dict[str, str | int | float]
    warnings: Sequence[str]
    outdated: Sequence[str]


Work = Generator[Integrated | None, None, Integrated]


def integrate(
    problem: Problem, drawn: Stepper | SeriesStepper, learner: Stepper | SeriesStepper, found: Sequence[Found]
) -> Work:
    """Integrate, or raise `NotIntegrable`. It yields None between pieces of work, and any rough answer on the way.

    Args:
        drawn: The finished fit, on the time grid of the bands.
        learner: The fit that learned the parameters. It may be on a sparser grid, if that has the same evidence.
        found: What the search found, if there was one.
    """
    if isinstance(drawn, Stepper):
        assert isinstance(learner, Stepper)
        return (yield from _integrate(problem, drawn, learner, found[0].rivals if found else ()))
    assert isinstance(learner, SeriesStepper)
    each = []
    for index, members in enumerate(zip(drawn.members, learner.members, strict=True)):
        for news in _with_last(_integrate(problem, *members, found[index].rivals if found else ())):
            latest = news
            yield None
        each.append(latest)
    return _joined(problem, each)


def _with_last(work: Generator[Any, None, Any]) -> Iterator[Any]:
    """What `work` yields, and then what it returns."""
    yield (yield from work)


def _joined(problem: Problem, each: Sequence[Integrated]) -> Integrated:
    """The answer for series that are fitted alone. Its diagnostics are the worst of theirs."""
    concerned: dict[str, list[str]] = {}
    for label, own in zip(problem.dataset.labels, each, strict=True):
        for warning in own.warnings:
            concerned.setdefault(warning, []).append(label)
    return Integrated(
        summary=joined_summary([own.summary for own in each]),
        mixtures=[own.mixtures[0] for own in each],
        attributes=max((own.attributes for own in each), key=lambda said: said.get("pareto_k", 0)),
        warnings=[
            text if len(labels) == len(each) else reworded(text, f"In series {some(labels)}: {text}")
            for text, labels in concerned.items()
        ],
        outdated=[text for own in each for text in own.outdated],
    )


def _integrate(problem: Problem, drawn: Stepper, learner: Stepper, rivals: Sequence[Peak]) -> Work:
    """For parameters that all the series of `drawn` share."""
    starts = np.array([parameter.start for parameter in problem.parameters.values()], float)
    target, generator = Target.of(learner.discretised, starts), np.random.default_rng([drawn.seed, 3])
    scanners, modes = yield from _modes(target, learner, rivals)
    integrals = []
    for index, scanner in enumerate(scanners):
        own = partial(_log_share_of_density, target, scanner, modes, index)
        is_few = len(target.learned) <= MOST_PARAMETERS
        rule = by_quadrature(own, modes[index]) if is_few else by_importance(own, modes[index], generator)
        integrals.append((yield from rule))

    log_masses = np.array([each.log_mass for each in integrals])
    shares = scipy.special.softmax(log_masses)
    counts = np.bincount(systematic(shares * (shares * DRAWS >= _FEWEST_DRAWS), DRAWS), minlength=len(shares))
    kept = [(each, count) for each, count in zip(integrals, counts, strict=True) if count]
    peaks = [generator.permutation(each.draw(count, generator)) for each, count in kept]
    many = [each.draw(_DENSITY_DRAWS * count, generator) for each, count in kept]
    draws = generator.permutation(np.concatenate(peaks))
    parameters = estimates(target, [each for each, _ in kept], many, draws)

    centre = np.array(target.weak.centre)
    centre[target.learned] = draws.mean(axis=0)
    weak = list(supplied_priors(learner.discretised, target.weak, centre))
    covariances = [each.covariance() for each in (drawn, learner)]
    outdated = [text for each in covariances if each for text in laplace_warnings(learner.discretised, each)]
    errors = np.array([each.error or 0.0 for each in integrals])

    def answer(average: Average, correction: float = 0.0, warnings: Sequence[str] = ()) -> Integrated:
        evidence: dict[str, Any] = {"log_evidence": np.logaddexp.reduce(log_masses) + correction}
        evidence["evidence_error"] = None if integrals[0].error is None else np.linalg.norm(shares * errors)
        return Integrated(
            summary=average.summary._replace(parameters=parameters, **evidence),
            mixtures=[Mixture(drawn, target.natural(average.rule.points), average.rule.weights)],
            attributes=_attributes(integrals, shares),
            warnings=[*weak, *warnings],
            outdated=outdated,
        )

    for average in _with_last(averaged(peaks, partial(_summary_at, target, drawn), drawn.summary())):
        yield average and answer(average)
    correction, roughness = yield from _correction(target, scanners, modes, average)
    can_sample = "nuts" in METHODS and not refusal(METHODS["nuts"](), problem)
    return answer(average, correction, list(doubts(integrals, shares, average.lost, roughness, can_sample)))


def _modes(
    target: Target, learner: Stepper, rivals: Sequence[Peak]
) -> Generator[None, None, tuple[list[Stepper], list[Mode]]]:
    """For each peak, a stepper whose inner iterations start near it, and its mode."""
    scanners = [learner]
    for rival in rivals:
        held = learner.held_at(rival.values, rival.stepper)
        while not held.is_done:
            held.advance()
            yield
        scanners.append(learner if held.status == Status.FAILED else learner.with_state(held.state))
    modes = []
    for peak, scanner in zip([Peak(learner), *rivals], scanners, strict=True):
        modes.append((yield from mode_near(peak, target, partial(target.log_density, scanner))))
    return scanners, modes


def _log_share_of_density(
    target: Target, scanner: Stepper, modes: Sequence[Mode], index: int, points: Points
) -> Generator[None, None, Float[np.ndarray, " n"]]:
    return (yield from target.log_density(scanner, points)) + log_share(modes, index, points)


def _summary_at(
    target: Target, drawn: Stepper, point: Float[np.ndarray, " d"]
) -> Generator[None, None, Summary | None]:
    """The summary of a full fit at `point`, or None if that has no answer."""
    held = drawn.held_at(target.natural(point[None])[0])
    while not held.is_done:
        held.advance()
        yield
    if held.status == Status.FAILED:
        return None
    summary = held.summary()
    has_evidence = summary.log_evidence is not None and np.isfinite(summary.log_evidence)
    return summary._replace(extras=None, parameters=None) if has_evidence and is_finite(summary) else None


def _correction(
    target: Target, scanners: Sequence[Stepper], modes: Sequence[Mode], average: Average
) -> Generator[None, None, tuple[float, float]]:
    """The mean and the sd over the posterior of what the full fits add to the quick log evidence."""
    if scanners[0].is_direct or isinstance(scanners[0].method, SettlesFirst):  # Rough sites give the evidence in full.
        return 0.0, 0.0
    points, weights = average.rule
    nearest = np.argmax([log_share(modes, index, points) for index in range(len(modes))], axis=0)
    quick = []
    for index, values in zip(nearest, target.natural(points), strict=True):
        quick.append(scanners[index].quick_log_evidence(values))
        yield
    gains = average.log_evidences - np.array(quick)
    if not (is_known := np.isfinite(gains)).any():
        return 0.0, 0.0
    mean = np.average(gains[is_known], weights=weights[is_known])
    return float(mean), float(np.average((gains[is_known] - mean) ** 2, weights=weights[is_known]) ** 0.5)


def _attributes(integrals: Sequence[Integral], shares: np.ndarray) -> dict[str, str | int | float]:
    heaviest = integrals[int(shares.argmax())]
    points = sum(each.evaluations for each in integrals)
    if heaviest.pareto_k is None or heaviest.effective_size is None:
        return {"integration": "quadrature", "integration_points": points}
    diagnostics = {"pareto_k": heaviest.pareto_k, "integration_ess": heaviest.effective_size}
    return {"integration": "importance sampling", "integration_points": points, **diagnostics}
