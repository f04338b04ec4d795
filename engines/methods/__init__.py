"""The methods, in the order that the page offers them."""

from engines.inference.method import Method
from engines.inference.registry import METHODS
from engines.methods.auto import Auto
from engines.methods.ep import ExpectationPropagation
from engines.methods.grid.method import Grid
from engines.methods.kalman import Kalman
from engines.methods.laplace.method import Laplace
from engines.methods.mle import MaximumLikelihood
from engines.methods.moments.method import Moments
from engines.methods.neural.method import Neural
from engines.methods.nuts.method import Nuts
from engines.methods.particle.method import Particle
from engines.methods.slice.method import Slice
from engines.methods.vsmc.method import VariationalSmc

__all__ = ["METHODS"]

_KINDS: tuple[type[Method], ...] = (
    Auto,
    Kalman,
    ExpectationPropagation,
    Laplace,
    Grid,
    Particle,
    Moments,
    VariationalSmc,
    Neural,
    MaximumLikelihood,
    Slice,
    Nuts,
)
METHODS.update({method.kind: method for method in _KINDS})
