"""However a fit is cut into chunks, the same study and seed give the same result."""

import numpy as np
import pytest
import xarray as xr

from engines.methods import METHODS
from explorer import Study
from tests.support import REFERENCE, with_method


def reference(case, **method):
    return lambda: with_method(Study.load(REFERENCE / case / "study.toml"), **method)


def example(name):
    return lambda: Study.example(name)


STUDIES = {
    "auto": example("coal"),
    "kalman": example("nile"),
    "ep": reference("log_cox", kind="ep"),
    "laplace": reference("root_counts", kind="laplace"),
    "mle": example("ridgecrest_hawkes"),
    "grid": reference("ou_gaussian", kind="grid"),
    "particle": reference("ou_gaussian", kind="particle", particles=100),
    "moments": reference("ou_gaussian", kind="moments", iterations=12),
    "vsmc": reference("ou_gaussian", kind="vsmc", training_steps=10),
    "neural": reference("ou_gaussian", kind="neural", training_steps=10, simulated=16, paths=50),
    "slice": reference("ou_gaussian", kind="slice", warmup=30, draws=32, chains=2),
    "nuts": reference("ou_gaussian", kind="nuts", warmup=30, draws=32, chains=2),
}
QUICK = ("auto", "kalman", "ep", "mle")


def test_every_method_is_tried():
    assert set(STUDIES) == set(METHODS)


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=() if kind in QUICK else pytest.mark.long) for kind in STUDIES]
)
def test_chunking_does_not_change_the_result(kind):
    single, chunked = STUDIES[kind]().run(), STUDIES[kind]().run()
    assert kind in ("auto", single.method.kind)
    single.steps_per_snapshot = 1
    assert set(np.diff([snapshot.iteration for snapshot in single])) <= {0, 1}
    for _ in chunked:
        chunked.stepper._chunk = 7  # Left alone, the length of a chunk would depend on the speed of the machine.
    assert single.latest.has_bands and max(len(rows.objective) for rows in chunked.latest.trace) > 1
    xr.testing.assert_identical(single.latest.result, chunked.latest.result)
