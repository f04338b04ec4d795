"""What a forward filter gives for one series, whichever filter it is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from engines.inference.summary import Bands


class Prediction(NamedTuple):
    """Of an observation, from all that came before it. It is NaN where there is none."""

    mean: Float[np.ndarray, "*nodes"]
    sd: Float[np.ndarray, "*nodes"]
    residual: Float[np.ndarray, "*nodes"]  # The standard normal quantile at the observation's rank in the prediction.
    log_score: Float[np.ndarray, "*nodes"]


class Filtered(NamedTuple):
    """One series, over its nodes.

    Attributes:
        path: The bands of the states, given the data up to and at each node.
        signals: The same of the signals.
        predictions: One for each point term, and then one for each term of counts in bins.
        rescues: How many updates left too few particles, and were made from a normal approximation.
    """

    path: Bands
    signals: Bands
    predictions: Sequence[Prediction]
    rescues: int = 0
