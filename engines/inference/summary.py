"""What a method says of the posterior at one moment, as arrays on the time grid."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

LEVELS = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
SAMPLES = 8  # How many whole paths a method draws for `Summary.samples`.


class Bands(NamedTuple):
    """Marginals at every node, of the states or of the signals. The quantiles are at `LEVELS`.

    Those of an `Intensity` may be None: they are then a log-normal law's, and are worked out for the result alone.
    """

    mean: Float[Array, "series nodes k"]
    sd: Float[Array, "series nodes k"]
    quantiles: Float[Array, "series nodes k levels"]


class Estimates(NamedTuple):
    """The parameters on their natural scale. Only the entries of learned ones are read."""

    estimate: Float[Array, " p"]
    sd: Float[Array, " p"]
    draws: Float[Array, "chain draw p"]
    axis: Float[Array, "p points"]
    density: Float[Array, "p points"]


class Intensity(NamedTuple):
    """Of each type of a Hawkes process, at times of its own. `baseline` is what it would be with no excitation."""

    time: Float[Array, "series points"]
    bands: Bands
    baseline: Float[Array, "series #points types"]
    integrals: Float[Array, "series nodes types"] | None  # Of a fit's mean, over the step from each node of its grid.


class Summary(NamedTuple):
    """The bands of the states and of the signals, and whatever else the method can give."""

    path: Bands
    signals: Bands
    parameters: Estimates | None = None
    log_evidence: Float[Array, ""] | None = None
    evidence_error: Float[Array, ""] | None = None  # The Monte Carlo standard error.
    samples: Float[Array, "series nodes d samples"] | None = None
    extras: Any = None  # Arrays for the method's own `diagnose`.
    intensity: Intensity | None = None  # Over a hidden baseline, the driver fills it in.
