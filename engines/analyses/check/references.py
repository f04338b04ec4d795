"""The methods that can judge a fit, the most exact first."""

from dataclasses import replace

from engines.inference.method import Method
from engines.inference.suitability import refusal
from engines.methods.grid.method import Grid
from engines.methods.kalman import Kalman
from engines.methods.particle.method import Particle
from engines.model.problem import Problem
from engines.results.snapshot import Snapshot

NAMES = {"kalman": "the Kalman smoother", "grid": "the exact grid", "particle": "a guided particle filter"}
_FINER = 1.5
_FEWEST_PARTICLES = 100
_LEADERS = ("ep", "laplace", "moments")


def _filters(fit: Snapshot, problem: Problem, particles: int | None) -> list[Method]:
    """A filter with a fitted proposal, by the fit's own method if that has a posterior SDE; and then a plain filter."""
    if problem.diffusion.has_one_path:  # Every particle is the same, and there is nothing to guide.
        return [Particle(particles=particles or _FEWEST_PARTICLES, proposal="bootstrap")]
    plain, own = Particle(particles=particles), fit.method.kind
    fitted = [replace(plain, proposal=kind) for kind in dict.fromkeys([own, "ep"]) if kind in _LEADERS]
    if own == "neural" and "network" in fit.groups:
        fitted.insert(0, replace(plain, proposal=own, network="the fit's own", trained=fit.groups["network"]))
    return [*[each for each in fitted if not refusal(each, problem)][:1], plain]


def references(fit: Snapshot, problem: Problem, wanted: str, particles: int | None) -> tuple[list[Method], list[str]]:
    """Those that take `problem`, and why the others do not. A grid is judged by a finer one."""
    grid = Grid()
    if isinstance(fit.method, Grid) and not grid.declines(problem):
        grid = Grid(cells=min(int(_FINER * max(fit.method.side(problem.model), grid.side(problem.model))), 4096))
    methods = [Kalman(paths=0), grid, *_filters(fit, problem, particles)]
    if problem.diffusion.is_ode and wanted == "auto":  # With no noise, the posterior is too thin for a grid's cells.
        methods.remove(grid)
    methods = [replace(each, device=fit.method.device) for each in methods]
    refusals = [(each, refusal(each, problem)) for each in methods if wanted in ("auto", each.kind)]
    reasons = [f"Not {NAMES[each.kind]}: {reason}." for each, reason in refusals if reason]
    return [each for each, reason in refusals if not reason], list(dict.fromkeys(reasons))
