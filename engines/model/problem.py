"""A whole inference problem in continuous time: prior, parameters, terms and data, checked against each other."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from engines.errors import InputError, Where, within
from engines.limits import check_count, check_memory
from engines.model.aliasing import with_unseen_harmonics
from engines.model.checks import check_columns, check_parameter_names, check_prior, check_steps
from engines.model.data.clock import Clock
from engines.model.data.dataset import Dataset, Held
from engines.model.data.table import Table
from engines.model.diffusion import Diffusion, Prior
from engines.model.expressions.arrays import array_of
from engines.model.expressions.formula import Formula, Source
from engines.model.flat_start import condition_on_first
from engines.model.hawkes.arrivals import Arrivals
from engines.model.hawkes.excitation import Process
from engines.model.likelihood import Accrual, Annotation, Bins, Contribution, Likelihood, Points
from engines.model.parameters import Parameter, Space
from engines.model.quantities import Quantities
from engines.model.random_effects import RandomEffects
from engines.model.spreads import Effect, check_effect, effects_of
from engines.model.terms import BinTerm, PointTerm, RunningLoss, Signal

_LEAST_NUMBERS = 256 * 9  # In the band of one state in one series.


@dataclass(frozen=True)
class Model:
    """The part of a problem that compiled code depends on: no data, and no values of parameters.

    Attributes:
        diffusion: The prior over paths.
        space: The parameters' names, ranges and priors.
        points: The factors on the state at single times.
        losses: The losses that are integrated over time.
        signals: The functions of the state that get bands: a problem's `signals`, and then its `readouts`.
        process: The self-exciting process, if there is one.
        bins: The terms for counts in bins.
    """

    diffusion: Diffusion
    space: Space
    points: tuple[PointTerm, ...]
    losses: tuple[RunningLoss, ...]
    signals: tuple[Formula, ...]
    process: Process | None = None
    bins: tuple[BinTerm, ...] = ()

    @property
    def terms(self) -> tuple[PointTerm | RunningLoss, ...]:
        """The terms that depend on the state at one time only, which excludes `bins`."""
        return (*self.points, *self.losses)

    @property
    def is_gaussian(self) -> bool:
        """Whether the posterior of the path is Gaussian."""
        is_linear = bool(self.diffusion.states) and not self.diffusion.why_not_gaussian()
        return is_linear and not self.bins and all(term.degree <= 2 for term in self.terms)


@dataclass(frozen=True, eq=False)
class Problem:
    """A prior, likelihoods, parameters and data in continuous time. Making one checks them against each other.

    Attributes:
        prior: The settings of the prior over paths.
        likelihoods: The settings of each likelihood.
        clock: The window, and the map from the user's time to elapsed time.
        tables: The data.
        parameters: The parameters, by name.
        recorded: For a series that was watched for only part of the window, the ends of that part.
        series: The names of any series that may have no rows.
        query_times: The times at which the marginal densities are wanted.
        starts_at_mean: Whether a flat initial law is taken as a point at its mean, as simulation needs.
        truth: For simulated data, what they were drawn from.
        whole: If some data are held out, the same problem with those data too.
        quantities: Expressions to report with a fit, by name.

    Raises:
        InputError: If the parts do not fit together.
    """

    prior: Prior
    likelihoods: Sequence[Likelihood]
    clock: Clock
    tables: Sequence[Table] = ()
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    recorded: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    series: Sequence[str] = ()
    query_times: Sequence[Any] = ()
    starts_at_mean: bool = False
    truth: Any = None
    whole: "Problem | None" = None
    quantities: Mapping[str, Source] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._check_size()
        self._check_state()
        self._check_names()
        with within("prior"):
            check_prior(self.written, self.dataset)
        with within("marginals", "times"):
            self.dataset.elapsed(self.query_times)
        self.model, self.covariates, self.loss_covariates  # noqa: B018 (every check runs on the way)
        if self.diffusion.is_discrete:
            check_steps(self.contributions, self.query_times, self.dataset)

    @cached_property
    def written(self) -> Diffusion:
        """The prior as the user wrote it. Its states are those that a result shows."""
        with within("prior"):
            return self.prior.build()

    @cached_property
    def _varying(self) -> tuple[Effect, ...]:
        return effects_of(self.parameters)

    @cached_property
    def effects(self) -> RandomEffects:
        """The parameters that vary between series, and the rewriting that makes states of them. False if none do."""
        return RandomEffects(self._varying, self.written, self.dataset)

    @cached_property
    def _conditioned(self) -> tuple[Diffusion, list[Points], dict[str, list[Held]]]:
        points = [points for each in self.contributions for points in each.points]
        if self.starts_at_mean or not any(self.written.flat):
            return self.effects.diffusion, points, {}
        diffusion, sizes = self.effects.diffusion, dict[str, list[Held]]()
        if seasons := [each for each in self.written.components if each.period]:
            diffusion, sizes = with_unseen_harmonics(diffusion, seasons, self.contributions, self.dataset)
        diffusion, points, firsts = condition_on_first(diffusion, self.written, points, self.dataset)
        return diffusion, points, sizes | firsts

    @property
    def diffusion(self) -> Diffusion:
        """The prior that methods see. Random effects are states, and a flat start has been conditioned on the data."""
        return self._conditioned[0]

    @cached_property
    def dataset(self) -> Dataset:
        """The tables on one clock."""
        values = {name: float(parameter.start) for name, parameter in self.parameters.items()}
        # With no prior, a Hawkes likelihood makes terms only if it is told of some state.
        states = self.written.states or tuple(effect.state for effect in self._varying)
        varying = [effect.name for effect in self._varying]
        dataset = Dataset(self.clock, self.tables, self.recorded, states, values, self.series, self.learned, varying)
        with within("data"):
            dataset.spans, [dataset.rows(table) for table in self.tables]
        return dataset

    @cached_property
    def contributions(self) -> list[Contribution]:
        """What each likelihood adds, in the order of `likelihoods`, over the states of `diffusion`."""
        self.effects.states  # noqa: B018 (a fault of the prior must not be blamed on a likelihood)
        found = []
        for index, contribution in enumerate(self._written_contributions):
            with within("likelihood", index):
                found.append(self.effects.contribution(contribution))
        return found

    @cached_property
    def _written_contributions(self) -> list[Contribution]:
        dataset = self.dataset
        found = []
        for index, likelihood in enumerate(self.likelihoods):
            with within("likelihood", index):
                found.append(likelihood.contribute(dataset))
        return found

    @property
    def points(self) -> list[Points]:
        """The point terms of all the likelihoods, with their rows."""
        return self._conditioned[1]

    @cached_property
    def accruals(self) -> list[Accrual]:
        """The running losses of all the likelihoods."""
        return [accrual for each in self.contributions for accrual in each.accruals]

    @cached_property
    def bins(self) -> list[Bins]:
        """The counts in bins of all the likelihoods."""
        return [bins for each in self.contributions for bins in each.bins]

    @cached_property
    def events(self) -> Arrivals | None:
        """The events of the self-exciting process, if there is one."""
        found = [(index, each.events) for index, each in enumerate(self.contributions) if each.events]
        if len(found) > 1:
            raise InputError("A study has one Hawkes likelihood, for all its types.", ("likelihood", found[1][0]))
        return found[0][1] if found else None

    @property
    def path_names(self) -> Sequence[str]:
        """What a result's `path` is of: the states, or with no prior the types of event."""
        types = self.events.process.types if self.events else ()
        return self.written.states or [mark or "intensity" for mark in types]

    @cached_property
    def annotations(self) -> list[Annotation]:
        return [annotation for each in self.contributions for annotation in each.annotations]

    @cached_property
    def observed_signals(self) -> list[Signal]:
        """Every signal, under a name of its own."""
        named: dict[str, Signal] = {}
        for index, contribution in enumerate(self.contributions):
            for signal in contribution.signals:
                name = signal.name if signal.name not in named else f"{signal.name} ({index + 1})"
                named[name] = replace(signal, name=name)
        return list(named.values())

    @cached_property
    def derived(self) -> Quantities:
        """The `quantities`, checked and sorted by kind."""
        return Quantities.parse(self.quantities, self.dataset, [each.name for each in self.observed_signals])

    @cached_property
    def signals(self) -> list[Signal]:
        """The signals with a band of their own: those that are no state, and are defined at every time.

        The quantities that change with time come last.
        """

        def is_defined(signal: Signal) -> bool:
            try:
                return all(self.dataset.held(name) for name in self.dataset.columns_in([signal.formula]))
            except InputError:
                return False

        return [
            each
            for each in self.observed_signals
            if (each.role != "mean" or each.formula.state not in self.written.states) and is_defined(each)
        ] + [replace(each, formula=self.effects.formula(each.formula)) for each in self.derived.signals]

    @cached_property
    def shown_signals(self) -> list[Signal]:
        """The `signals` that a result has. The others are written states that random effects have replaced."""
        return [each for each in self.signals if each.role != "mean" or not self.effects.state_of(each.formula)]

    @cached_property
    def readouts(self) -> dict[str, Formula]:
        """What a result needs of the random effects, by name. Methods give their bands after those of the `signals`.

        They are the written states that were replaced, the parameters that vary, and the quantities that name those.
        """
        effects = self.effects
        quantities = {name: each for name, each in self.derived.of_parameters.items() if effects.varying_in(each)}
        return (
            effects.rebuilt_states
            | {name: effects.named(name) for name in effects.names}
            | {name: effects.formula(formula) for name, formula in quantities.items()}
        )

    @cached_property
    def model(self) -> Model:
        """The hashable part, which decides whether compiled code can be reused."""
        domains = []
        for name, parameter in self.parameters.items():
            with within("parameters", array_of(name)):
                domains.append(parameter.domain(name))
        return Model(
            diffusion=self.diffusion,
            space=Space(tuple(domains)),
            points=tuple(points.term for points in self.points),
            losses=tuple(accrual.term for accrual in self.accruals),
            signals=(*(signal.formula for signal in self.signals), *self.readouts.values()),
            process=self.events.process if self.events else None,
            bins=tuple(bins.term for bins in self.bins),
        )

    @property
    def learned(self) -> list[str]:
        """The names of the parameters that are learned."""
        return [name for name, parameter in self.parameters.items() if parameter.learn]

    @cached_property
    def covariates(self) -> dict[str, list[Held]]:
        """The columns that the prior and the signals name, as functions of time in each series."""
        signals = [*(each.formula for each in self.signals), *(self.events.process.baselines if self.events else ())]
        names = self.dataset.columns_in([*self.written.formulas(), *signals])
        with within("prior"):
            return {name: self.dataset.held(name) for name in names} | self._conditioned[2]

    @cached_property
    def loss_covariates(self) -> list[dict[str, list[Held]]]:
        """For each running loss, the columns that it names, as functions of time in each series."""
        found = []
        for index, contribution in enumerate(self.contributions):
            for accrual in contribution.accruals:
                with within("likelihood", index, *accrual.term.formula.where):
                    names = self.dataset.columns_in(accrual.term.formulas)
                    found.append({name: self.dataset.held(name, accrual.table, accrual.pauses) for name in names})
        return found

    def opening_scope(self) -> dict[str, Any]:
        """A scope for `Formula.on_host` at the start of the first series."""
        held = {name: column[0].at(np.zeros(1))[0] for name, column in self.covariates.items()}
        return self.dataset.scope(np.zeros(()), held)

    def describe(self, series: int, elapsed: float) -> str:
        """A place in words, for a message."""
        return self.dataset.describe(series, elapsed)

    def _placed_formulas(self) -> Iterable[tuple[Where, Formula]]:
        for formula in self.written.formulas():
            yield ("prior", *formula.where), formula
        for effect in self._varying:
            yield effect.where, effect.spread
        for index, contribution in enumerate(self._written_contributions):
            terms = [each.term for each in contribution.points] + [each.term for each in contribution.accruals]
            binned = [formula for each in contribution.bins for formula in each.term.formulas]
            excited = contribution.events.process.formulas if contribution.events else ()
            for formula in (*(formula for term in terms for formula in term.formulas), *binned, *excited):
                yield ("likelihood", index, *formula.where), formula

    @cached_property
    def named_in_formulas(self) -> set[str]:
        return {name for _, formula in self._placed_formulas() for name in formula.names}

    def _check_size(self) -> None:
        check_count("parameters", len(self.parameters), "parameters")
        check_count("likelihoods", len(self.likelihoods), "likelihood")
        check_count("times for densities", len(self.query_times), "marginals", "times")
        check_count("states", self.written.dimension, "prior")
        check_count("states", self.written.dimension + len(self._varying), "parameters")
        check_count("series", self.dataset.series_count, "data", "series")
        check_memory({("data",): self.dataset.series_count * self.written.dimension * _LEAST_NUMBERS})

    def _check_state(self) -> None:
        if self.written.states or (self.starts_at_mean and all(type(each) is Likelihood for each in self.likelihoods)):
            return
        if len(self.likelihoods) != 1 or not self.likelihoods[0].stands_alone:
            raise InputError("Give a prior. Only a lone Hawkes likelihood can do without one.", ("prior", "kind"))
        if self.query_times:
            raise InputError("With no prior there is no hidden state to have a density.", ("marginals",))

    def _check_names(self) -> None:
        check_parameter_names(self.parameters, self.written.states)
        for effect in self.effects.effects:
            check_effect(effect, self.dataset)
        check_columns(self._placed_formulas(), self.dataset)
        if idle := [name for name in self.learned if name not in self.named_in_formulas]:
            raise InputError(
                f"Nothing in the model uses {idle[0]!r}, so it cannot be learned.", ("parameters", idle[0])
            )
