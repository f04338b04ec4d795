"""A prior, a likelihood, a method and an analysis that are defined outside the package work like its own."""

import re
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import xarray as xr

from engines.analyses.analysis import Analysis
from engines.analyses.registry import ANALYSES
from engines.inference.method import Status
from engines.methods import METHODS
from engines.model.diffusion import Diffusion, Prior
from engines.model.expressions.formula import Formula
from engines.model.likelihood import Contribution, Points, TableLikelihood
from engines.model.likelihoods import LIKELIHOODS
from engines.model.priors import PRIORS
from engines.model.terms import VALUE, PointTerm
from engines.run import Run
from engines.settings import setting
from explorer import Explorer, InputError, Study
from explorer.builders.builder import builder_class
from explorer.panels import views
from explorer.panels.views.view import View, is_fit, said
from tests.explorer.panels.driver import Driver
from tests.support import condition, make_study, run

ARCHITECTURE = Path(__file__).parents[1] / "docs" / "architecture.md"
TIMES, VALUES = np.array([1.0, 2.0, 4.0]), np.array([0.5, 1.5, -0.5])
DATA = """
[data]
file = "data.csv"
kind = "measurements"
time = "time"
window = [0, 4]
"""
BUILT_IN = f"""{DATA}
[prior]
kind = "brownian"
sigma = 0.5
initial = {{ x = {{ mean = 0, sd = 1 }} }}

[[likelihood]]
kind = "gaussian"
column = "y"
mean = "x"
sd = 1

[method]
kind = "kalman"
"""
OUR_OWN = f"""{DATA}
[prior]
kind = "diffusive"
coefficient = 0.125

[[likelihood]]
kind = "unit_noise"
column = "y"

[method]
kind = "metropolis"

[peak]
state = "x"
"""


@dataclass(frozen=True, kw_only=True)
class Diffusive(Prior):
    """Brownian motion, stated by its diffusion coefficient."""

    kind = "diffusive"
    title = "Diffusive motion"

    coefficient: float = setting("number", "Half the variance that it gains in a unit of time.", 1.0, low=0)

    def build(self):
        drift, noise = (Formula.parse(each, ["x"], "coefficient") for each in (0, (2 * self.coefficient) ** 0.5))
        return Diffusion.assemble([drift], [[noise]], {"x": {"mean": 0, "sd": 1}})


@dataclass(frozen=True)
class UnitTerm(PointTerm):
    mean: Formula

    @property
    def formulas(self):
        return (self.mean,)

    def log_density(self, state, scope):
        return -((scope[VALUE] - self.mean(state, scope)) ** 2 + np.log(2 * np.pi)) / 2


@dataclass(frozen=True, kw_only=True)
class UnitNoise(TableLikelihood):
    """Measurements with standard normal noise."""

    kind = "unit_noise"
    title = "Unit noise"

    column: str = setting("column", "The column of measurements.", example="y")
    mean: str = setting("formula", "What is measured.", "x")

    def contribute(self, dataset):
        table = dataset.table(self.data)
        term = UnitTerm(**self.formulas(dataset.states))
        return Contribution([Points(term, *dataset.rows(table), {VALUE: table.column(self.column)})])


@dataclass(frozen=True, kw_only=True)
class Peak(Analysis):
    """When the posterior mean of a state is highest."""

    section = "peak"
    title = "Time of the peak"

    state: str = setting("text", "The state.", "x")

    def validate(self, fit):
        if self.state not in fit.problem.diffusion.states:
            raise InputError(f"There is no state {self.state!r}.", ("state",))

    def run(self, fit):
        time = float(fit.latest.result["path"]["mean"].sel(state=self.state).idxmax("time"))
        yield xr.Dataset({"time": time}, attrs={"words": f"It peaks at {time:.1f}."})


@pytest.fixture(scope="module")
def documented():
    """What the code in the walk-through registers. It is run once, so that the tests share its compiled code."""
    (code,) = re.findall(r"```python\n(.*?)```", ARCHITECTURE.read_text("utf-8"), re.DOTALL)
    module = ModuleType("walk_through")
    with mock.patch.dict(METHODS), pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, module.__name__, module)
        exec(compile(code, ARCHITECTURE, "exec"), vars(module))
        return METHODS["metropolis"]


@pytest.fixture
def registered(documented, monkeypatch):
    monkeypatch.setitem(PRIORS, Diffusive.kind, Diffusive)
    monkeypatch.setitem(LIKELIHOODS, UnitNoise.kind, UnitNoise)
    monkeypatch.setitem(METHODS, documented.kind, documented)
    monkeypatch.setitem(ANALYSES, Peak.section, Peak)


def study_of(text):
    return make_study(text, data={"time": TIMES, "y": VALUES})


def assert_is_exact(result):
    """The errors of 1,000 paths are about 0.02 in a mean, 2% in an sd, and 0.005 in the log evidence."""
    covariance = 1 + 0.25 * np.minimum.outer(TIMES, TIMES)
    mean, sd, evidence = condition(np.zeros(3), covariance, np.eye(3), VALUES, 1.0)
    path = result["path"].to_dataset().sel(state="x", time=TIMES)
    np.testing.assert_allclose(path["mean"], mean, atol=0.07)
    np.testing.assert_allclose(path["sd"], sd, rtol=0.08)
    np.testing.assert_allclose(path["quantiles"].sel(quantile=0.75), scipy.stats.norm.ppf(0.75, mean, sd), atol=0.1)
    assert result.attrs["log_evidence"] == pytest.approx(evidence, abs=0.02)
    assert (result.attrs["method"], result.attrs["warnings"]) == ("metropolis", "")


def test_the_documented_method_agrees_with_the_kalman_smoother(registered):
    exact = run(study_of(BUILT_IN))
    result = run(study_of(BUILT_IN.replace("kalman", "metropolis")))
    assert_is_exact(result)
    assert result.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=0.02)
    assert result["trace"]["accepted"].size == 49


def test_new_kinds_work_in_a_study_and_survive_its_file(registered):
    study = study_of(OUR_OWN)
    result = run(study)
    assert_is_exact(result)
    assert float(result["peak"]["time"]) == pytest.approx(2, abs=0.4)
    assert "[peak]" in study.to_toml()
    xr.testing.assert_identical(run(study_of(study.to_toml())), result)

    study.peak.state = "v"
    with pytest.raises(InputError, match="no state 'v'") as refused:
        study.check()
    assert refused.value.where == ("peak", "state")

    study.peak = None
    running = study.run()
    assert "peak" not in running.finish().result.children
    *_, last = running.follow("peak")
    xr.testing.assert_identical(last.result["peak"], result["peak"])


def test_an_analysis_may_be_registered_after_the_study_was_made(monkeypatch):
    study = study_of(BUILT_IN)
    with pytest.raises(InputError, match="Unknown key 'summit'"):
        Study.from_toml("[summit]")
    summit = type("Summit", (Peak,), {"section": "summit"})
    monkeypatch.setitem(ANALYSES, "summit", summit)
    assert study.summit is None
    before = study.revision
    study.summit = builder_class(summit)()
    study.summit.state = "v"
    assert study.revision == before + 2
    assert Study.from_toml(study.to_toml()).summit.state == "v"


def test_new_kinds_work_on_the_page(registered, monkeypatch):
    view = View("Peak", is_fit, lambda result: said(result, "peak", "Not found yet."), offer=("peak", "Find the peak"))
    monkeypatch.setattr(views, "VIEWS", [*views.VIEWS, view])
    explorer = Explorer(study_of(BUILT_IN))
    try:
        page = Driver(explorer)
        page.enter("kind of prior", "diffusive")
        page.enter("coefficient", "0.125")
        page.enter("kind of likelihood", "unit_noise")
        page.enter("method", "metropolis")
        page.run()
        assert "converged" in page.status and not page.errors
        assert_is_exact(page.result)

        page.open_tab("Peak")
        assert "peak" not in page.result.children
        page.press("Find the peak")
        asked_for = page.result["peak"]
        assert any(node.text == asked_for.attrs["words"] for node in page.tree.walk())

        page.enter(Peak.title, True)
        page.run()
        assert "[peak]" in page.result.attrs["study"]
        xr.testing.assert_identical(page.result["peak"], asked_for)
    finally:
        explorer.close()


@pytest.fixture(scope="module")
def doomed(documented):
    @dataclass(frozen=True, kw_only=True)
    class Doomed(documented):
        """Its paths are spoiled at the sixth step."""

        admits_it: bool = True

        def step(self, discretised, state, key):
            state, info = super().step(discretised, state, key)
            is_spoiled = state.proposed > 6
            status = jnp.where(is_spoiled, Status.FAILED if self.admits_it else Status.CONVERGED, info.status)
            paths = jnp.where(is_spoiled, jnp.nan, state.paths)
            return state._replace(paths=paths), info._replace(status=status.astype(info.status.dtype))

    return Doomed(chains=20)


@pytest.mark.parametrize("admits_it", [True, False])
@pytest.mark.parametrize("bands_lag", [False, True])
def test_a_failed_run_keeps_the_bands_of_its_last_good_step(doomed, admits_it, bands_lag):
    problem, method = study_of(BUILT_IN).prepare()[0], replace(doomed, admits_it=admits_it)
    watched = Run(problem, method)
    watched.steps_per_snapshot = 1
    good = {each.iteration: each.result["path"] for each in watched if each.summary and not each.is_finished}
    assert not good[4].identical(good[5])

    failed = Run(problem, method, analyses=[Peak()])
    if bands_lag:  # No bands are worked out on the way, so the driver must go back to the state before the last chunk.
        failed.quiet_seconds = 1e6
        for snapshot in failed:
            failed.stepper._chunk = 1
            assert snapshot.is_finished or snapshot.summary is None
    else:
        failed.steps_per_snapshot = 1
    result = failed.finish().result
    assert (result.attrs["status"], result.attrs["converged"], result.attrs["iterations"]) == ("failed", 0, 6)
    assert result.attrs["failure"] and "peak" not in result.children
    assert np.isfinite(result["path"]["quantiles"]).all()
    xr.testing.assert_identical(result["path"], good[5])
