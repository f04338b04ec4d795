"""The table `[quantities]`: expressions that are reported with a fit, and take no part in it."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from engines.errors import InputError, within
from engines.limits import check_count
from engines.model.data.dataset import Dataset
from engines.model.expressions.formula import Formula, Source
from engines.model.expressions.syntax import check_name
from engines.model.terms import Signal

RESULT_DIMENSIONS = ("chain", "draw", "series", "group")


class Quantities(NamedTuple):
    """Those of the parameters alone get draws. Those that change with time become signals, and so get bands."""

    of_parameters: dict[str, Formula]
    signals: list[Signal]

    @classmethod
    def parse(cls, sources: Mapping[str, Source], dataset: Dataset, signal_names: Collection[str]) -> "Quantities":
        """Check the expressions against the states, parameters and columns of `dataset`, and sort them by kind."""
        check_count("quantities", len(sources), "quantities")
        found = cls({}, [])
        for name, source in sources.items():
            with within("quantities", name):
                _check_name(name, dataset, signal_names)
                formula = Formula.parse(source, dataset.states)
                for column in dataset.columns_in([formula]):
                    if column in sources and not any(table.find(column) for table in dataset.tables):
                        raise InputError(f"{column!r} is a quantity too. Write out its expression here.")
                    dataset.held(column)
                if not formula.uses_state and all(each in dataset.values for each in formula.names):
                    found.of_parameters[name] = formula
                elif dataset.states:
                    found.signals.append(Signal(name, formula, "quantity", table=""))
                else:
                    raise InputError("With no prior, a quantity can name only parameters.")
        return found


def _check_name(name: str, dataset: Dataset, signal_names: Collection[str]) -> None:
    check_name(name, "quantity")
    taken = {
        "state": dataset.states,
        "parameter": dataset.values,
        "band of a likelihood": signal_names,
        "dimension of results": (*RESULT_DIMENSIONS, "time"),
    }
    for what, names in taken.items():
        if name in names:
            raise InputError(f"{name!r} already names a {what}.")
