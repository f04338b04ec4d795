"""The settings of `laplace`, which the smoother for SDEs and the solver for ODEs share."""

from dataclasses import dataclass

from engines.inference.capabilities import Climbs
from engines.inference.method import Evidence
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class LaplaceSettings(Climbs):
    """The base of the classes whose kind is `laplace`."""

    kind = "laplace"
    title = "Laplace (iterated Gaussian smoother)"
    evidence = Evidence(kind="approximate")

    steps: int = setting("integer", "The time steps to begin with.", 60, low=1, high=10**6, expert=True, compiled=False)
    accuracy: float = setting(
        "number",
        "Refine the time steps until their error is under this, in sd and in log evidence. 0: never.",
        0.02,
        low=0,
        expert=True,
        compiled=False,
    )
    paths: int = setting(
        "integer", "How many sample paths to draw from the posterior.", 8, low=0, high=10**4, expert=True
    )
