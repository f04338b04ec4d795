"""Whether a method can take a problem, within the limits on size, and which others could."""

from engines.errors import InputError, Notice, Remedy, Where, listing
from engines.inference.capabilities import Candidate
from engines.inference.method import Method
from engines.inference.registry import METHODS
from engines.inference.summary import LEVELS
from engines.limits import LimitError, check_count, check_memory
from engines.model.discretisation.discretised import numbers_at_node
from engines.model.discretisation.mesh import MeshPlan, rough_node_count
from engines.model.problem import Problem
from engines.model.start_scales import finite_start
from engines.model.terms import VALUE, has_exact_values


def mesh_plan(method: Method, problem: Problem) -> MeshPlan:
    """The time grid of the method's plan. A prior in discrete time has nodes at the rows alone, whatever the method."""
    return MeshPlan() if problem.diffusion.is_discrete else method.plan(problem).mesh


def mismatch(method: Method, problem: Problem) -> str | None:
    """Why `method` cannot take a problem of this sort, whatever its size, as a clause; None if it can."""
    if not problem.diffusion.states and not method.takes.no_state:
        return "there is no hidden state"
    if problem.diffusion.is_discrete and not method.takes.discrete_time:
        return "the prior is in discrete time"
    if problem.diffusion.diffuse and not method.takes.diffuse_start:
        return f"it needs a finite initial sd for {listing(problem.diffusion.diffuse_states)}"
    if problem.bins and not method.takes.bins:
        return (
            "it cannot integrate a rate over a bin (where the rate changes little within one, "
            'give the width as "exposure" in place of "bin")'
        )
    if has_exact_values(problem.model.points) and not method.takes.exact_values:
        return "it needs noise on every measurement, and an sd is 0"
    if problem.effects and not method.takes.random_effects:
        return f"it cannot infer a parameter that varies between series, as {problem.effects.names[0]} does"
    return method.declines(problem)


def check_size(method: Method, problem: Problem) -> None:
    """Raise a `LimitError`, under the setting at fault, if the fit would be too large. It makes no mesh."""
    plan, series, specs = method.plan(problem), problem.dataset.series_count, method.specs()
    for part in plan.parts:
        check_size(part, problem)
    nodes = rough_node_count(problem, plan.mesh)
    is_grid_set_fine = nodes > 2 * rough_node_count(problem, MeshPlan(per_gap=8))
    grid_keys = [key for key in ("resolution", "steps") if key in specs]
    grid: Where = ("method", grid_keys[0]) if is_grid_set_fine and grid_keys else ("data",)
    check_count("time steps in all series", series * nodes, *grid)
    width = len(problem.path_names) + len(problem.signals)
    numbers = {grid: float(series * nodes * (numbers_at_node(problem) + 2 * (2 + len(LEVELS)) * width))}
    for key, count in plan.memory(nodes).items():
        is_at_fault = bool(key) and (not is_grid_set_fine or getattr(method, key) != specs[key].default)
        where = ("method", key) if is_at_fault else grid
        numbers[where] = numbers.get(where, 0) + count
    check_memory(numbers)


def refusal(method: Method, problem: Problem) -> str | None:
    """The method's `mismatch` with `problem`, or else the limit that it would pass; None if it can run."""
    try:
        if reason := mismatch(method, problem):
            return reason
        check_size(method, problem)
    except LimitError as error:
        return error.clause
    return None


def candidates(problem: Problem) -> list[Method]:
    """The methods that `auto` may choose, with their default settings, in its order of preference."""
    methods = [kind() for kind in METHODS.values()]
    ranked = [(each.preference(problem), each) for each in methods if isinstance(each, Candidate)]
    return [method for preference, method in sorted(ranked, key=lambda pair: -pair[0]) if preference > 0]


def alternatives(problem: Problem, other_than: str) -> Notice:
    """A sentence, with a leading space, that names the other methods that take `problem`; or nothing.

    Its remedy is the one that `auto` would prefer.
    """
    kinds = [each.kind for each in candidates(problem) if each.kind != other_than and not refusal(each, problem)]
    if not kinds:
        return Notice("")
    return Notice(f" It can be fitted by {listing(kinds)}.", Remedy(f"Use {kinds[0]}", ("method", "kind"), kinds[0]))


def adding_noise(problem: Problem) -> Notice:
    """The like for exact values that no method takes: its remedy is a hundredth of their scatter as their sd."""
    for index, contribution in enumerate(problem.contributions):
        for points in contribution.points:
            if points.term.is_exact and len(values := points.data[VALUE]):
                sd = float(f"{(values.std() or abs(values[0]) or 1) / 100:.1g}")
                remedy = Remedy(f"Set the sd to {sd:g}", ("likelihood", index, "sd"), sd)
                return Notice(" Give the measurements a small positive sd.", remedy)
    return Notice("")


def check_suits(method: Method, problem: Problem) -> None:
    """Raise an `InputError` if `method` cannot take `problem`, or would pass a limit."""
    if problem.effects and method.per_series:
        raise InputError(
            f"A spread ties the series together through the shared value of {problem.effects.names[0]}, so they "
            "cannot also be fitted alone. Fit the series together, or remove the spread.",
            ("method", "per_series"),
            remedy=Remedy("Fit the series together", ("method", "per_series"), False),
        )
    if reason := mismatch(method, problem):
        others = alternatives(problem, method.kind) or adding_noise(problem)
        if (states := problem.diffusion.diffuse_states) and not method.takes.diffuse_start:
            remedy = finite_start(problem.written, states[0], problem.points, problem.dataset)
            others = Notice(f' Under Prior, set "initial".{others}', remedy) if remedy else others
        message = f"{method.kind} cannot take this model: {reason}.{others}"
        raise InputError(message, ("method", "kind"), remedy=others.remedy)
    check_size(method, problem)
