"""Default settings against the exact answers, within the tolerances that each method is held to."""

import pytest

from tests.support import reference_errors


@pytest.mark.parametrize(
    ("method", "case", "limits"),
    [
        ("kalman", "ou_gaussian", (0.01, 0.01, 0.001)),
        ("ep", "ou_gaussian", (0.01, 0.01, 0.01)),
        ("ep", "log_cox", (0.02, 0.03, 0.2)),
        ("ep", "bump_cox", (0.02, 0.03, 0.2)),
        ("ep", "soft_box", (0.06, 0.08, 0.5)),
    ],
)
def test_reference(method, case, limits):
    errors = reference_errors(case, method)
    assert all(error <= limit for error, limit in zip(errors, limits, strict=True)), errors
