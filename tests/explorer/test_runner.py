import time

import jax
import numpy as np
import pytest

from explorer import Study
from explorer.background import runner
from explorer.background.inspector import Inspector
from explorer.background.runner import Runner

PATIENCE = 240


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture
def study():
    return Study.example("nile")


@pytest.fixture
def worker():
    made = Runner()
    yield made
    made.close()
    assert made.wait(PATIENCE)


def is_paused_at(worker, iteration):
    return worker.latest.activity == "paused" and worker.latest.snapshot.iteration == iteration


def test_steps_and_pauses_do_not_change_the_result(worker, study):
    worker.start(study, steps=1)
    until(lambda: is_paused_at(worker, 1))
    worker.step()
    worker.step()
    until(lambda: is_paused_at(worker, 3))
    worker.resume()
    assert worker.wait(PATIENCE)
    result = worker.latest.snapshot.result
    np.testing.assert_array_equal(result["path"]["mean"], study.run().finish().result["path"]["mean"])
    assert result["projections"]["tried"].all()


def test_stop_keeps_the_last_snapshot_and_allows_no_refit(worker, study):
    worker.start(study, steps=2)
    until(lambda: is_paused_at(worker, 2))
    worker.stop()
    assert worker.wait(PATIENCE)
    assert (worker.latest.drawable.status, worker.latest.drawable.iteration) == ("stopped", 2)
    assert not worker.latest.activity and not worker.can_refit


def test_a_new_run_replaces_a_paused_one(worker, study):
    worker.start(study, "first", steps=2)
    until(lambda: is_paused_at(worker, 2))
    worker.start(study, "second", steps=1)
    assert worker.latest.tag == "second"
    until(lambda: is_paused_at(worker, 1))


def test_a_paced_run_shows_each_of_its_first_iterations(worker, study, monkeypatch):
    monkeypatch.setattr(runner, "_PATIENCE_SECONDS", PATIENCE)
    worker.start(study, paced=True)
    for iteration in range(1, 6):
        until(lambda: (shown := worker.latest.drawable) and shown.iteration == iteration)  # noqa: B023
        worker.mark_drawn(worker.latest)
    worker.pause()
    worker.stop()
    assert worker.wait(PATIENCE)
    assert worker.latest.snapshot.iteration in (5, 6)


def test_edits_after_the_start_do_not_reach_the_run(worker, study):
    worker.start(study, steps=1)
    study.likelihoods[0].sd = "nonsense("
    until(lambda: is_paused_at(worker, 1))
    assert worker.latest.error is None


def test_refits_compile_nothing_and_the_latest_value_wins(worker, study):
    inspector, compilations = Inspector(), []

    def count(event, seconds, **details):
        if "backend_compile" in event:
            compilations.append(event)

    worker.start(study)
    inspector.submit(study)
    assert worker.wait(PATIENCE) and inspector.wait(PATIENCE)
    grid = worker.latest.snapshot.time
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        for value in (20, 30, 40, 50):
            study.parameters["sigma"].param.update(start=value, learn=False)
            worker.refit(study, value)
            inspector.submit(study)
        assert worker.wait(PATIENCE) and inspector.wait(PATIENCE)
        assert compilations == []
        jax.jit(lambda x: x + 1)(1.0)
        assert compilations, "The listener hears no compilation at all."
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    refit = worker.latest.snapshot
    assert (worker.latest.tag, refit.status, refit.result["parameters"]["fixed"].item()) == (50, "converged", 50)
    np.testing.assert_array_equal(refit.time, grid)
    assert refit.result.attrs["log_evidence"] == pytest.approx(study.run().finish().result.attrs["log_evidence"])


def test_errors_are_published(worker, study, monkeypatch, caplog):
    study.likelihoods[0].sd = -1
    worker.start(study)
    assert worker.wait(PATIENCE)
    assert worker.latest.error.where == ("likelihood", 0, "sd")
    monkeypatch.setattr(Study, "run", lambda *arguments, **options: 1 / 0)
    worker.start(study)
    assert worker.wait(PATIENCE)
    assert "ZeroDivisionError" in str(worker.latest.error) and "Traceback" in caplog.text


def test_close_ends_a_paused_run_and_refuses_another(worker, study):
    worker.start(study, steps=1)
    until(lambda: is_paused_at(worker, 1))
    worker.close()
    assert worker.wait(PATIENCE)
    worker.start(study)
    assert not worker.is_busy
