"""The settings of `moments`, and what they come to for a given model."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from engines.inference.capabilities import Climbs, LoadsNetwork
from engines.inference.method import Evidence, Method, Plan, Takes
from engines.limits import MOST_ITERATIONS
from engines.methods.moments.closure import Closure
from engines.methods.moments.family import RESCALINGS, Family
from engines.model.discretisation.mesh import MeshPlan, steps_for_drift
from engines.model.problem import Model, Problem
from engines.numerics.quadrature import cubature
from engines.settings import revised, setting


@dataclass(frozen=True, kw_only=True)
class MomentSettings(LoadsNetwork, Climbs):
    """What the direct and the amortised forms of `moments` share: settings, variational family and plan."""

    kind = "moments"
    title = "Moment-based variational inference"
    takes = Takes(discrete_time=False)
    merit = "it takes a nonlinear drift and a noise that depends on the state, and draws no samples"

    iterations: int = revised(Method, "iterations", default=3000)
    closure: str = setting(
        "text",
        "The law that closes the moment equations. auto: log-normal for each positive state.",
        "auto",
        choices=("auto", "gaussian", "log-normal"),
    )
    gradient: str = setting(
        "text", "The direction of each step in the controls.", "natural", choices=("natural", "regular")
    )
    online: str = setting(
        "text",
        "Let the observations join one by one. auto: for nonlinear drifts of several states, or if all at once fails.",
        "auto",
        choices=("auto", "always", "never"),
    )
    amortised: bool = setting(
        "boolean", "Train a network over many series, which then smooths a new one in one pass.", False
    )
    held_out: int = setting(
        "integer",
        "Amortised: how many of the first series it is not trained on.",
        0,
        low=0,
        high=MOST_ITERATIONS,
        expert=True,
    )
    training_steps: int = setting(
        "integer",
        "Amortised: steps of Adam. 0 applies a trained network as it is.",
        1500,
        low=0,
        high=MOST_ITERATIONS,
        expert=True,
    )
    batch: int = setting("integer", "Amortised: the series in each step.", 15, low=1, high=10**4, expert=True)
    network: str | None = setting(
        "network",
        "Amortised: the result file of an earlier fit, whose network it starts from.",
        None,
        expert=True,
        compiled=False,
    )
    control: str = setting(
        "text",
        "Feedback on top of the prior's drift, or in its place, which gives a Gaussian process.",
        "feedback",
        choices=("feedback", "gaussian process"),
        expert=True,
    )
    rescaling: str = setting(
        "text",
        "What multiplies the feedback: the diffusion tensor, the noise, or nothing.",
        RESCALINGS[0],
        choices=RESCALINGS,
        expert=True,
    )
    random_start: float = setting(
        "number", "The sd of a random first control. 0 starts at the prior.", 0, low=0, expert=True
    )
    tolerance: float = setting(
        "number", "Stop when a whole step promises less than this.", 1e-6, low=1e-12, expert=True
    )
    alternations: int = setting(
        "integer",
        "Rounds of alternating descent, before Newton steps finish learning.",
        4,
        low=0,
        high=MOST_ITERATIONS,
        expert=True,
    )
    steps: int = setting(
        "integer", "The time steps to begin with.", 256, low=1, high=10**6, expert=True, compiled=False
    )
    accuracy: float = setting(
        "number",
        "Refine the time steps until their error is under this, in sd and in the ELBO. 0: never.",
        0.02,
        low=0,
        expert=True,
        compiled=False,
    )
    check_paths: int = setting(
        "integer",
        "Paths of the controlled SDE that check the closure. 0: no check.",
        1000,
        low=0,
        high=10**6,
        expert=True,
    )

    @property
    def evidence(self) -> Evidence:  # type: ignore[override]
        """The ELBO is a true bound only for a Gaussian process, which needs no closure."""
        return Evidence(kind="approximate" if self.control == "feedback" else "bound", objective="ELBO")

    @property
    def loads(self) -> str | None:
        return self.network if self.amortised else None

    def family(self, model: Model) -> Family:
        """The variational family that these settings give for `model`."""
        diffusion, is_process = model.diffusion, self.control != "feedback"
        is_log = tuple(positive and self.closure != "gaussian" and not is_process for positive in diffusion.positive)
        return Family(diffusion, Closure(is_log), "identity" if is_process else self.rescaling, is_process)

    def starts_online(self, model: Model) -> Array:
        """Whether the observations join one by one from the start (section 3.4)."""
        is_intricate = model.diffusion.dimension > 1 and not model.diffusion.has_linear_drift
        return jnp.array(self.online == "always" or (self.online == "auto" and is_intricate))

    def preference(self, problem: Problem) -> int:
        return 20

    def declines(self, problem: Problem) -> str | None:
        diffusion, family = problem.diffusion, self.family(problem.model)
        if any(term.gate for term in problem.model.points):
            return (
                "a hard gate has an expected log likelihood of minus infinity; use a soft box, which is a running loss"
            )
        if family.cancels_drift and (not diffusion.has_constant_noise or self.closure == "log-normal"):
            return "a Gaussian process needs the Gaussian closure, and a noise that does not depend on the state"
        if self.closure == "log-normal" and not all(diffusion.positive):
            return "the log-normal closure needs every state to be declared positive"
        if family.rescaling == "identity" and not diffusion.has_noise_everywhere:
            return "a control that is not rescaled needs noise in every direction"
        return None

    def plan(self, problem: Problem) -> Plan:
        """The control is strongest just before a measurement, so the steps shorten towards each."""
        size, series = problem.diffusion.dimension, problem.dataset.series_count
        control_size = size * (size + 1)
        rows = sum(map(len, problem.tables)) / series
        is_measured = any(table.kind != "events" for table in problem.tables)
        mesh = MeshPlan(
            steps_for_drift(problem, self.steps),
            4 if is_measured and rows <= 2000 else 1,
            accuracy=self.accuracy or None,
            is_graded=is_measured,
            numbers_per_node=4 * len(cubature(size, False)[1]) * control_size * problem.diffusion.noise_dimension,
        )

        def memory(nodes: int) -> dict[str, float]:
            return {"": 12 * series * nodes * control_size, "check_paths": 8 * self.check_paths * control_size}

        return Plan(mesh, memory)
