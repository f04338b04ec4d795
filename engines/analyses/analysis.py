"""What every analysis is: work that follows a fit, and adds to its result."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, runtime_checkable

import xarray as xr

from engines.fitting.driver import Fit
from engines.model.problem import Problem
from engines.settings import Settings

PROGRESS = "progress"
"""An attribute of a group that is not yet whole: what is being done, in words."""


class Findings(NamedTuple):
    """What an analysis yields when it has more to give than its one group.

    Attributes:
        groups: By their paths in the result. Each replaces any earlier group at its path.
        warnings: They are added to the result's own, so each should be yielded once.
        fits: Finished fits of the same problem by other methods, which the page keeps beside its own.
    """

    groups: Mapping[str, xr.Dataset] = {}
    warnings: Sequence[str] = ()
    fits: Sequence[Fit] = ()


@dataclass(frozen=True, kw_only=True)
class Analysis(Settings):
    """The base of all analyses. A new one is listed in `engines.analyses.registry`.

    That makes it a table of the study file, an attribute of `Study`, a tick box on the page and a group of the result.
    """

    section: ClassVar[str]  # The name of its table, and of its group.
    order: ClassVar[int] = 0  # Lower ones run first. Equal ones run in the order of the registry.

    def validate(self, fit: Fit) -> None:
        """Raise an `InputError` at any key that does not suit `fit`. The fit need not have begun."""

    def run(self, fit: Fit) -> Iterator[xr.Dataset | Findings]:
        """Do the work, in pieces short enough for the caller to show it, take turns with others, or leave off.

        Args:
            fit: It has ended with bands, which are in `fit.latest`.

        Yields:
            Its group again and again as that fills in. If the work cannot be done, the attribute `words` says why.
        """
        raise NotImplementedError


@runtime_checkable
class ChangesProblem(Protocol):
    """An analysis that must change the problem before the fit, for example to hold data out."""

    def prepare(self, problem: Problem) -> Problem:
        """The problem that is to be fitted in place of `problem`."""


@runtime_checkable
class SharesCompiledCode(Protocol):
    """An analysis whose own fits can use the first fit's compiled code, if all are padded alike."""

    def most_nodes(self, fit: Fit) -> int:
        """The nodes in the largest of its time grids. `fit` has not begun."""


def findings_of(analysis: Analysis, fit: Fit) -> Generator[Findings, None, None]:
    """Run `analysis` after `fit`, and give all that it yields as `Findings`."""
    for found in analysis.run(fit):
        yield found if isinstance(found, Findings) else Findings({analysis.section: found})


def under_way(words: str) -> xr.Dataset:
    """A group that only says what is being done."""
    return xr.Dataset(attrs={PROGRESS: words})
