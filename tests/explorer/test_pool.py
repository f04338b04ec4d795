import itertools
import threading
import time

import numpy as np
import pytest

from engines.errors import InputError
from engines.runtime import Program
from explorer import Study
from explorer.background import pool, runner
from explorer.background.runner import Runner
from explorer.background.worker import Worker
from explorer.panels.chrome.transport import WAITING, status
from explorer.session.session import Session

PATIENCE = 240


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.fixture
def start(monkeypatch):
    """Starts a job, which is given its worker, in a pool of one place where no turn counts as long."""
    monkeypatch.setattr("explorer.background.worker.POOL", pool.Pool(1))
    monkeypatch.setattr(pool, "_LONG_TURN_SECONDS", 10 * PATIENCE)
    monkeypatch.setattr("explorer.background.worker._NOTICED_SECONDS", 0)
    workers = []

    def started(job):
        workers.append(worker := Worker())
        worker._queue(lambda: job(worker))
        return worker

    yield started
    for worker in workers:
        worker.close()
    assert all(worker.wait(PATIENCE) for worker in workers)


@pytest.fixture
def gate(start):
    yield (event := threading.Event())
    event.set()


def hold(start, gate):
    """A job that keeps its place until the gate opens."""
    began = threading.Event()
    worker = start(lambda _: (began.set(), gate.wait(PATIENCE)))
    assert began.wait(PATIENCE)
    return worker


def test_endless_jobs_and_a_short_one_all_advance_but_never_two_at_once(start):
    inside, most, counts = [], [], [0, 0, 0, 0]

    def job(index, items):
        def work(worker):
            for _ in worker._in_turns(items):
                inside.append(index)
                time.sleep(0.001)
                most.append(len(inside))
                counts[index] += 1
                inside.pop()

        return work

    endless = [start(job(index, itertools.count())) for index in range(3)]
    until(lambda: min(counts[:3]) >= 10)
    assert start(job(3, range(5))).wait(PATIENCE)
    assert counts[3] == 5 and set(most) == {1} and all(each.is_busy for each in endless)
    endless[0]._queue(lambda: None)
    assert endless[0].wait(PATIENCE)


def test_long_turns_make_room_up_to_a_ceiling(start, gate, monkeypatch):
    monkeypatch.setattr(pool, "_LONG_TURN_SECONDS", 0.01)
    for _ in range(4):
        hold(start, gate)
    fifth = start(lambda _: None)
    assert not fifth.wait(0.1) and fifth.is_waiting
    gate.set()
    assert fifth.wait(PATIENCE)


def test_those_who_wait_for_a_compilation_hold_no_place(start, gate):
    traced, results = [], []
    program = Program(lambda _, x: (traced.append(1), gate.wait(PATIENCE), x + 1)[-1])
    threading.Thread(target=program, args=(None, np.ones(()))).start()
    until(lambda: traced)
    arrived = []
    waiters = [
        start(lambda _: (arrived.append(1), results.append(float(program(None, np.ones(())))))) for _ in range(3)
    ]
    until(lambda: len(arrived) == 3)
    assert start(lambda _: None).wait(PATIENCE) and not results
    gate.set()
    assert all(each.wait(PATIENCE) for each in waiters)
    assert (results, traced) == ([2, 2, 2], [1])


def test_a_job_that_fails_or_is_closed_while_it_waits_leaves_the_pool(start, gate):
    assert start(lambda _: 1 / 0).wait(PATIENCE)
    hold(start, gate)
    done = []
    closed = start(done.append)
    until(lambda: closed.is_waiting)
    closed.close()
    assert closed.wait(PATIENCE) and not done


@pytest.mark.parametrize("options", [{"steps": 1}, {"paced": True}])
def test_a_paused_or_paced_run_holds_no_place(start, options, monkeypatch):
    monkeypatch.setattr(runner, "_PATIENCE_SECONDS", 10 * PATIENCE)
    resting = Runner()
    resting.start(Study.example("nile"), **options)
    until(lambda: resting.latest.drawable)
    assert start(lambda _: None).wait(PATIENCE)
    assert resting.is_busy and resting.latest.drawable.iteration == 1
    resting.close()
    assert resting.wait(PATIENCE)


def test_a_visitor_who_waits_is_told_so(start, gate):
    session = Session(Study.example("nile"))
    assert session.inspector.wait(PATIENCE)
    hold(start, gate)
    session.step()
    until(lambda: WAITING in status(session))
    gate.set()
    until(lambda: session.runner.latest.activity == "paused")
    assert status(session).endswith("iteration 1, paused")
    session.close()


@pytest.mark.parametrize("given", ["0", "-1", "many", "1.5"])
def test_a_bad_size_is_refused(given, monkeypatch):
    monkeypatch.setenv(pool.SIZE_VARIABLE, given)
    with pytest.raises(InputError, match="DRIFTSCOPE_WORKERS must be a whole number"):
        pool.configured_size()
