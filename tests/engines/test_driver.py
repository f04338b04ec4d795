import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr

from explorer import InputError, Study
from explorer.samples import study_files
from tests.support import run, set_values


@pytest.fixture(scope="module")
def coal():
    fitted = Study.example("coal").run()
    fitted.finish()
    return fitted


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **details):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda x: x + 1)(1.0)
    assert seen, "the listener must be able to see a compilation"
    seen.clear()
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_the_coal_intensity_falls_around_1890(coal):
    intensity = coal.latest.result["signals"]["mean"].sel(signal="intensity")
    assert 2.7 < intensity.sel(time=slice(1851, 1880)).mean() < 3.6
    assert 0.7 < intensity.sel(time=slice(1900, 1925)).mean() < 1.2
    assert 1886 < intensity["time"][np.argmax(intensity.values < 2)] < 1894
    assert float(intensity.integrate("time")) == pytest.approx(191, abs=2)


def test_auto_says_what_it_chose_and_why(coal):
    assert coal.latest.method.kind == "ep"
    assert "Not kalman: a running loss or an intensity is not quadratic" in coal.latest.reason
    study = Study.load(study_files()["coal"], "kalman")
    with pytest.raises(InputError, match=r"kalman cannot take this model.*It can be fitted by ep"):
        study.run()


def test_a_refit_keeps_the_grid_and_compiles_nothing(coal, compilations):
    for sigma in (0.02, 2.0, 0.3):
        study = set_values(Study.example("coal"), sigma=sigma)
        study.parameters["sigma"].learn = False
        refit = study.run(previous=coal)
        statuses = {snapshot.status for snapshot in refit}
        assert refit.is_refit and statuses <= {"running", "converged"} and refit.latest.status == "converged"
        np.testing.assert_array_equal(refit.latest.time, coal.latest.time)
    assert compilations == []
    assert refit.latest.result.attrs["log_evidence"] == pytest.approx(run(study).attrs["log_evidence"], abs=0.03)


def test_projections_fill_in_and_peak_at_the_estimate(coal):
    snapshots = list(coal.project())
    assert [int(each.result["projections"]["tried"].sum()) for each in snapshots] == list(range(1, 22))
    curve = snapshots[-1].result["projections"].to_dataset().sel(parameter="sigma")
    assert int(curve["objective"].argmax("point")) == 10
    assert float(curve["objective"][10]) == pytest.approx(coal.latest.result.attrs["log_evidence"], abs=1e-6)
    study = set_values(Study.example("coal"), sigma=float(curve["value"][4]))
    study.parameters["sigma"].learn = False
    assert float(curve["objective"][4]) == pytest.approx(run(study).attrs["log_evidence"], abs=0.02)


def test_a_stopped_run_keeps_its_last_snapshot(coal):
    stopped = Study.example("coal").run()
    next(snapshot for snapshot in stopped if snapshot.iteration)
    result = stopped.stop().result
    assert (result.attrs["status"], result.attrs["converged"]) == ("stopped", 0)
    assert np.isfinite(result["path"]["mean"]).all() and list(stopped) == []


def test_bands_that_lag_catch_up_and_a_stopped_run_has_those_of_its_last_step(coal):
    lagging, single = Study.example("coal").run(), Study.example("coal").run()
    first = next(snapshot for snapshot in lagging if snapshot.iteration)
    single.steps_per_snapshot = 1
    for end in (lagging.catch_up, lagging.stop):
        lagging.stepper._chunk, lagging.stepper.summary_seconds = 1, 1e6
        behind = next(iter(lagging))
        assert behind.summary is first.summary
        assert behind.result["trace"].sizes["iteration"] == first.iteration + 1
        first, exact = end(), next(snapshot for snapshot in single if snapshot.iteration == behind.iteration)
        xr.testing.assert_identical(first.result["path"], exact.result["path"])
        assert not behind.result["path"].identical(exact.result["path"])


def test_it_computes_in_float64_and_leaves_the_callers_setting(coal):
    for snapshot in Study.example("coal").run():
        assert jax.numpy.zeros(1).dtype == np.float32
        assert snapshot.summary is None or snapshot.summary.path.mean.dtype == np.float64


def test_engines_and_builders_keep_to_their_layers():
    script = """
import sys, jax, engines.run, engines.inference.simulation, engines.results.preview
assert not {"param", "panel", "holoviews", "explorer"} & set(sys.modules)
import explorer.builders.study
assert not {"panel", "holoviews"} & set(sys.modules)
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
