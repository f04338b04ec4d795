"""How large a study may be. Each limit is checked before the memory that it guards is taken."""

from collections.abc import Mapping

from engines.errors import InputError, Where, apart

LIMITS = {
    "states": 100,
    "parameters": 20_000,
    "entries in an array": 20_000,
    "likelihoods": 1_000,
    "quantities": 100,
    "series": 20_000,
    "time steps in all series": 50_000_000,
    "simulated rows": 5_000_000,
    "times for densities": 1_000,
    "variations": 100,
    "fits for projections": 20_000,
}
MOST_ITERATIONS = 10**9
MOST_BYTES = 8e9
BYTES_IN_NUMBER = 8


class LimitError(InputError):
    """A study past a limit. `clause` says so in lower case, to follow the name of a method."""

    def __init__(self, clause: str, where: Where = ()) -> None:
        super().__init__(f"{clause[0].upper()}{clause[1:]}.", where)
        self.clause = clause


def check_count(what: str, count: float, *where: str | int) -> None:
    """Refuse more of `what`, a key of `LIMITS`, than is allowed."""
    if count > LIMITS[what]:
        raise LimitError(
            f"there would be {count:,.0f} {what}, and the limit is {LIMITS[what]:,}",
            where,
        )


def gigabytes(size: float, limit: float) -> str:
    """A `size` in bytes that passes `limit`, in GB to one decimal, or to as many as show that it does."""
    return f"{size / 1e9:,.1f}" if round(size / 1e9, 1) > limit / 1e9 else apart(size / 1e9, limit / 1e9)


def check_memory(numbers: Mapping[Where, float]) -> None:
    """Refuse to hold so many `numbers`, each under the key that governs it. The largest share takes the blame."""
    if (size := BYTES_IN_NUMBER * sum(numbers.values())) > MOST_BYTES:
        where = max(numbers, key=numbers.__getitem__)
        key = str(where[-1]).replace("_", " ")
        remedy = f'lower "{key}"' if len(where) > 1 else "use fewer steps, series, states or particles"
        about = gigabytes(size, MOST_BYTES)
        need = f"it would need about {about} GB of memory, and the limit is {MOST_BYTES / 1e9:g} GB"
        raise LimitError(f"{need}; {remedy}", where)
