"""The quick fit of a Hawkes process with a steady baseline, by its exact likelihood."""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from engines.errors import InputError
from explorer.suggestions.forms import Form
from explorer.suggestions.record import Record

_SPACING, _SLOWEST, _FASTEST = 0.6, 1e-7, 1e6  # Of the rates that make up a power law, in log units, spans and gaps.

Events = Float[np.ndarray, " events"]


class HawkesFit:
    """The power law is `tail * offset^tail * (lag + offset)^-(1 + tail)`, a density, times the branching."""

    def __init__(self, record: Record, form: Form) -> None:
        table = record.table
        if table.marks is not None and len(table.types[0]) > 1:
            raise InputError("The events are of several types, and its quick fit takes one.")
        if table.history is not None:
            raise InputError("Its quick fit cannot take the events before the window.")
        self.record, self.form, self._length = record, form, record.problem.clock.length
        gap = self._length * len(record.events) / sum(map(len, record.events))
        self.medians = {"baseline": 0.5 / gap, "branching": 0.5}
        if form.level == "exponential":
            self.medians["decay"] = 1 / gap
        else:
            self.medians |= {"offset": gap / 4, "tail": 0.5}
            self._rates = np.exp(np.arange(math.log(_SLOWEST / self._length), math.log(_FASTEST / gap), _SPACING))
            self._sums = [np.column_stack([_decayed(each, rate) for rate in self._rates]) for each in record.events]

    def log_evidence(self, values: Mapping[str, float]) -> float:
        """With no hidden path, it is the log likelihood."""
        total = 0.0
        for number, times in enumerate(self.record.events):
            left = self._length - times
            if self.form.level == "exponential":
                excitation = values["decay"] * _decayed(times, values["decay"])
                spent = -np.expm1(-values["decay"] * left)
            else:
                excitation = self._sums[number] @ (self._shares(values) * self._rates)
                spent = 1 - (1 + left / values["offset"]) ** -values["tail"]
            total += np.log(values["baseline"] + values["branching"] * excitation).sum()
            total -= values["baseline"] * self._length + values["branching"] * spent.sum()
        return total

    def compensators(self, values: Mapping[str, float]) -> list[Events]:
        """The integral of the intensity up to each event, in each series."""
        found = []
        for number, times in enumerate(self.record.events):
            earlier = np.searchsorted(times, times)
            if self.form.level == "exponential":
                spent = earlier - _decayed(times, values["decay"])
            else:
                spent = (earlier[:, None] - self._sums[number]) @ self._shares(values)
            found.append(values["baseline"] * times + values["branching"] * spent)
        return found

    def _shares(self, values: Mapping[str, float]) -> Float[np.ndarray, " rates"]:
        """The power law is a mixture of exponential densities, whose rates have a gamma law."""
        scaled = self._rates * values["offset"]
        return _SPACING * np.exp(values["tail"] * np.log(scaled) - scaled - math.lgamma(values["tail"]))


def _decayed(times: Events, rate: float) -> Events:
    """At each event, the sum of exp(-rate * lag) over the strictly earlier ones."""
    totals = np.append(-np.inf, np.logaddexp.accumulate(rate * times))
    return np.exp(totals[np.searchsorted(times, times)] - rate * times)
