"""A study's log likelihood as a plain function of its parameters, for a sampler or an optimiser of the user's own."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from engines.errors import InputError, in_full, suggest
from engines.inference.gaussian.smoothing import exact_log_evidences
from engines.inference.method import Method
from engines.inference.smc.scores import differentiate
from engines.inference.suitability import check_suits, mesh_plan, refusal
from engines.methods.auto import Auto
from engines.methods.kalman import Kalman
from engines.methods.particle.method import Particle
from engines.methods.particle.settings import FITTED_PROPOSALS
from engines.model.discretisation.discretised import Discretised, lay_out
from engines.model.discretisation.mesh import initial_meshes
from engines.model.problem import Problem
from engines.runtime import Program, on_device


def _estimate(
    method: Method, discretised: Discretised, values: Float[Array, " p"], seed: Int[Array, ""]
) -> Float[Array, ""]:
    if not isinstance(method, Particle):
        return exact_log_evidences(discretised, discretised.named(values)).sum()
    counted = replace(method, score_particles=method.count(discretised.model))
    return counted.log_evidence(discretised, discretised.named(values), jax.random.key(seed), method.estimator)


_value = Program(_estimate)


@Program
def _with_score(method: Method, discretised: Discretised, values: Float[Array, " p"], seed: Int[Array, ""]) -> Array:
    free = np.array(discretised.free)
    found = differentiate(lambda at: _estimate(method, discretised, values.at[free].set(at), seed), values[free], False)
    return jax.numpy.append(found.value, found.score)


class LogLikelihood:
    """Exact by `kalman`, or one run of `particle`, whose exponential is unbiased. It leaves out the parameters' priors.

    A parameter that `values` does not name keeps the study's value. Other values compile nothing.
    """

    def __init__(self, problem: Problem, method: Method) -> None:
        if isinstance(method, Auto):
            method = (Particle if refusal(Kalman(), problem) else Kalman)(device=method.device)
        if not isinstance(method, Kalman | Particle) or getattr(method, "proposal", "") in FITTED_PROPOSALS:
            raise InputError("The log likelihood comes from kalman, or from particle with no leader.", ("method",))
        check_suits(method, problem)
        discretised = lay_out(problem, initial_meshes(problem, mesh_plan(method, problem)))
        self._problem, self._method = problem, method
        self._domains = {domain.name: (place, domain) for place, domain in enumerate(problem.model.space.domains)}
        self._start = np.asarray(discretised.values)
        self._discretised = on_device(discretised, method.device)
        self._compiled: dict[Program, Any] = {}

    def __call__(self, values: Mapping[str, float] | None = None, *, seed: int = 0) -> float:
        """The log likelihood at `values`. It is minus infinity where no particle can explain the data."""
        return float(self._run(_value, values or {}, seed))

    def with_score(self, values: Mapping[str, float] | None = None, *, seed: int = 0) -> tuple[float, dict[str, float]]:
        """The log likelihood, and its derivative in each learned parameter on the natural scale."""
        if not self._problem.learned:
            raise InputError("The score is in the learned parameters, and there are none.", ("parameters",))
        value, *score = self._run(_with_score, values or {}, seed).tolist()
        return value, dict(zip(self._problem.learned, score, strict=True))

    def _run(self, program: Program, values: Mapping[str, float], seed: int) -> np.ndarray:
        if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
            raise InputError(f"The seed must be a whole number, 0 or more, and is {seed!r}.")
        arguments = self._discretised, self._vector(values), np.int64(seed)
        with jax.enable_x64(True):
            if program not in self._compiled:
                self._compiled[program] = program.prepare(self._method, *arguments)
            found = np.asarray(self._compiled[program](*arguments))
        if np.isnan(found.flat[0]):
            raise InputError("The likelihood is undefined at these values: a formula is, or the path overflows.")
        return found

    def _vector(self, values: Mapping[str, float]) -> Float[np.ndarray, " p"]:
        vector = self._start.copy()
        for name, value in values.items():
            if name not in self._domains:
                raise InputError(f"There is no parameter {name!r}.{suggest(name, self._domains)}")
            place, domain = self._domains[name]
            if name not in self._problem.learned and value != vector[place]:  # It may have set a time, or the mesh.
                raise InputError(f"{name} is fixed in the study. Have it learned, to give it other values.")
            if not isinstance(value, Real) or not (np.isfinite(float(value)) and domain.low <= value <= domain.high):
                span = f"from {in_full(domain.low)} to {in_full(domain.high)}"
                raise InputError(f"{name} must be a number {span}, and is {value!r}.")
            vector[place] = value
        return vector
