"""What the user is told of an integration."""

from collections.abc import Iterator, Sequence

import numpy as np

from engines.errors import Notice, Remedy
from engines.fitting.integration.importance import LARGEST_K
from engines.fitting.integration.target import Integral

_NOTABLE = 0.01  # A share of the posterior.
_ROUGH = 0.3  # The sd over the posterior of the error in the log evidence that the method gives for a scan.
_SAMPLE = Remedy("Use nuts", ("method", "kind"), "nuts")


def doubts(
    integrals: Sequence[Integral], shares: np.ndarray, lost: float, roughness: float, can_sample: bool
) -> Iterator[str]:
    """Warnings on the `integrals` about each peak, which have those `shares` of the posterior.

    Args:
        lost: The share of the posterior at which a full fit gave no answer.
        roughness: How far the quick evidence that was integrated strays from that of full fits.
        can_sample: Whether `nuts` takes the problem.
    """

    def notice(text: str) -> Notice:
        advice = f"{text} Give the parameters firmer priors, or fix some"
        return Notice(f"{advice}, or use nuts.", _SAMPLE) if can_sample else Notice(f"{advice}.")

    notable = [each for each, share in zip(integrals, shares, strict=True) if share > _NOTABLE]
    if len(notable) > 1:
        yield (
            f"The parameters' posterior has {len(notable)} peaks, and the heaviest holds {shares.max():.0%} of it. The "
            "bands and the draws cover them all, and the estimates are those of the heaviest. The Peaks tab lists them."
        )
    for each in [each for each in notable if not each.is_resolved][:1]:
        if each.pareto_k is None:
            yield notice(
                f"The quadrature over the parameters did not settle in {each.evaluations:,} points, so the bands, the "
                "draws and the evidence may be rough."
            )
        else:
            yield notice(
                f"Importance sampling over the parameters is unreliable: its Pareto k is {each.pareto_k:.2f} (it "
                f"should be under {LARGEST_K}), and its {each.evaluations:,} points are worth only "
                f"{each.effective_size:,.0f} independent draws."
            )
    if max(lost, shares @ [each.undefined for each in integrals]) > _NOTABLE:
        yield notice("The method gives no answer at some likely values of the parameters, so those were left out.")
    if roughness > _ROUGH:
        yield notice(
            f"Away from the mode, the evidence that was integrated is off by about {roughness:.1f} in log units, so "
            "the parameters' posterior is rough."
        )


def not_integrated(cause: str) -> Notice:
    """The warning for an integration that came to nothing."""
    return Notice(
        f"The parameters could not be integrated out: {cause}. The bands and the evidence are those at the estimates.",
        Remedy("Maximise the parameters", ("method", "parameters"), "maximised"),
    )
