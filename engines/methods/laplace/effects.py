"""The random effects that `laplace` cannot integrate out together with a noisy path."""

from engines.model.expressions import algebra
from engines.model.problem import Problem


def why_no_joint_mode(problem: Problem) -> str | None:
    """Why an expansion about the joint mode would be wrong, as a clause; None if no effect scales a noise.

    The most likely path is much smoother than a typical one, and so favours a size of noise that is far from typical.
    """
    in_noise = problem.effects.varying_in(*(formula for row in problem.written.noise_rows for formula in row))
    sds = [term.measurement[1] for term in problem.model.points if term.measurement]
    for effect in problem.effects.effects:
        if effect in in_noise or any(algebra.degree(sd.tree, (effect.state,)) > 0 for sd in sds):
            return f"{effect.name} varies between series and scales a noise, which the most likely path misjudges"
    return None
