"""Random effects on the page: the shrinkage by series, and the control of a spread."""

import numpy as np
import pytest

pytestmark = pytest.mark.long


def test_the_pooled_trials_shrink_and_their_spread_can_be_edited(server, visit):
    tab = visit(f"{server}/apps", height=900)
    tab.settle()
    tab.open_example("Spike trains with partly pooled trials")
    tab.button("Run").click()
    tab.see("converged")
    tab.open_tab("By series")
    pooled, alone, shared = (tab.layer("series, in order", name)["y"] for name in ("dots", "unpooled", "shared"))
    assert len(pooled) == 10
    assert (np.abs(pooled - shared[0]) < np.abs(alone - shared[0])).all()

    tab.page.get_by_text("range, prior").last.click()
    tab.type("spread", "c_spread")
    tab.settle()
    assert tab.box("c_spread value").input_value() == "1"
    assert not tab.errors
