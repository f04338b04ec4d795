"""On the page: an sd that is taken to zero, and `auto` giving up its first choice."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from explorer.exports import link

pytestmark = pytest.mark.long

NILE = """
data = { file = "nile.csv", time = "year" }
prior = { kind = "equations", drift = { x = 0 }, noise = { x = 150 }, initial = { x = { mean = 1000, sd = inf } } }
parameters = { tau = { start = 30, learn = false } }
likelihood = [{ kind = "gaussian", column = "volume", mean = "x", sd = "tau" }]
"""
SQUARED = """
data = { file = "nile.csv", time = "year" }
likelihood = [{ kind = "gaussian", column = "volume", mean = "900*x^2", sd = 130 }]
[prior]
kind = "equations"
drift = { x = "0.02*x*(1 - x^2)", v = "0.1*(x - v)" }
noise = { x = 0.02, v = 0.1 }
initial = { x = { mean = 0.2, sd = 1 }, v = { mean = 0, sd = 1 } }
"""


def test_an_sd_of_zero_closes_the_band_and_clicks_still_work(server, visit):
    tab = visit(f"{server}/apps?{link.KEY}={link.pack(NILE)}")
    tab.settle()
    tab.button("Run").click()
    tab.see("converged")
    tab.settle()
    tab.type("tau value", "0")
    tab.see("converged (refit)")
    tab.settle()
    band = tab.layer("x", "outer")
    assert np.min(band["y2"] - band["y1"]) == 0 and np.isfinite(band["y2"]).all()
    tab.page.mouse.click(*tab.place("x", 1920.5, 1000))
    tab.see("at 1920.5")
    tab.settle()

    evidence = tab.page.get_by_text(re.compile(r"^log evidence -\d"))
    before = evidence.inner_text()
    tab.page.get_by_role("radio", name="adds data").click()
    tab.see("Click in a plot to add")
    tab.settle()
    tab.page.get_by_role("img", name="x against year").click()
    tab.see("Added volume")
    expect(evidence).not_to_have_text(before)
    assert not tab.errors


def test_the_status_says_which_method_took_over_and_why(server, visit):
    tab = visit(f"{server}/apps?{link.KEY}={link.pack(SQUARED)}")
    tab.settle()
    tab.page.get_by_role("checkbox", name="Slow start").uncheck()
    tab.button("Run").click()
    tab.see(re.compile(r"Particle filter on .*, converged"))
    tab.see("another peak. So particle took over.")
    tab.settle()
    assert tab.layer("x", "outer")["y1"].min() < -0.5
    assert not tab.errors
