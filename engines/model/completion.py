"""What the parts of a study leave to each other, settled before a problem is made of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from engines.errors import within
from engines.model.data.clock import Clock
from engines.model.data.table import Table
from engines.model.diffusion import Prior
from engines.model.expressions.arrays import with_entries
from engines.model.likelihood import Likelihood
from engines.model.parameters import Parameter
from engines.model.spreads import spreads_of


def covering(clock: Clock, likelihoods: Sequence[Likelihood], tables: Sequence[Table]) -> Clock:
    """A window from the first row to the last, widened to all that the likelihoods observe, such as whole bins."""
    for index, likelihood in enumerate(likelihoods):
        with within("likelihood", index):
            clock = likelihood.covering(clock, tables)
    return clock


def completed(
    prior: Prior, likelihoods: Sequence[Likelihood], parameters: Mapping[str, Parameter], tables: Sequence[Table]
) -> tuple[list[Likelihood], dict[str, Parameter]]:
    """The likelihoods with what they take from the data; and the scalar parameters, in the ranges that those allow."""
    with within("prior"):
        diffusion = prior.build()
    whole = [each.completed(tables) for each in likelihoods]
    spreads = spreads_of(parameters).values()
    formulas = [*diffusion.formulas(), *spreads]
    positives = {spread.tree[1] for spread in spreads if spread.tree[0] == "name"}
    for index, likelihood in enumerate(whole):
        if diffusion.states or likelihood.stands_alone:
            with within("likelihood", index):
                formulas += likelihood.formulas(diffusion.states).values()
                positives |= likelihood.positives(diffusion.states)
    return whole, {
        name: replace(each, range=[max(each.range[0], 0), each.range[1]]) if name in positives else each
        for name, each in with_entries(parameters, formulas).items()
    }
