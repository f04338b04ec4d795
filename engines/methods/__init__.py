"""The methods, in the order that the page offers them."""

from engines.method import Method
from engines.methods.auto import Auto
from engines.methods.ep import ExpectationPropagation
from engines.methods.grid.method import Grid
from engines.methods.kalman import Kalman
from engines.methods.mle import MaximumLikelihood
from engines.methods.moments.method import Moments
from engines.methods.neural.method import Neural
from engines.methods.nuts.method import Nuts
from engines.methods.particle.method import Particle
from engines.methods.slice.method import Slice
from engines.methods.vsmc.method import VariationalSmc

METHODS: dict[str, type[Method]] = {
    method.kind: method
    for method in (
        Auto,
        Kalman,
        ExpectationPropagation,
        Grid,
        Particle,
        Moments,
        VariationalSmc,
        Neural,
        MaximumLikelihood,
        Slice,
        Nuts,
    )
}
