import argparse
import asyncio
import gc
import logging
import os
import sys
import time
import types
import weakref

import panel.command
import pytest
from panel.command.serve import Serve
from tornado.websocket import WebSocketClosedError

from explorer import Explorer, housekeeping
from explorer.cli import main
from tests.explorer.panels.driver import PATIENCE, Driver


@pytest.fixture
def options(monkeypatch):
    """What Panel's own parser makes of a `driftscope serve`."""
    monkeypatch.setattr(panel.command, "main", lambda: None)
    monkeypatch.setattr(sys, "argv", [])
    monkeypatch.setenv("DRIFTSCOPE_WORKERS", "")

    def parsed(*arguments):
        assert main(["serve", *arguments]) == 0
        Serve(parser=(parser := argparse.ArgumentParser()))
        return parser.parse_args(sys.argv[2:])

    return parsed


def test_it_listens_on_loopback_unless_told_otherwise(options):
    found = options()
    assert (found.address, found.allow_websocket_origin) == ("localhost", ["localhost:5006", "127.0.0.1:5006"])


def test_further_options_reach_panel(options):
    found = options(
        *("--address", "0.0.0.0", "--basic-auth", "word", "--allow-websocket-origin", "class.example:80"),
        *("--num-procs", "3", "--workers", "5", "--unused-session-lifetime", "9000"),
    )
    assert (found.address, found.basic_auth, found.allow_websocket_origin) == ("0.0.0.0", "word", ["class.example:80"])
    assert (found.num_procs, found.unused_session_lifetime, os.environ["DRIFTSCOPE_WORKERS"]) == (3, 9000, "5")


@pytest.mark.parametrize("arguments", [["serve", "--workers", "0"], ["examples", "--basic-auth", "word"]])
def test_bad_options_are_refused(arguments, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert arguments[1] in capsys.readouterr().err


def test_a_closed_tab_is_ended_and_a_loading_one_is_not(monkeypatch):
    ended, released = [], []
    monkeypatch.setattr(housekeeping, "release_memory", lambda: released.append(1))

    def session(name, connections):
        state = {"connection_count": connections, "milliseconds_since_last_unsubscribe": 60_000}
        return types.SimpleNamespace(id=name, request_expiration=lambda: ended.append(name), **state)

    loading, closed, dropped = session("loading", 0), session("closed", 1), session("dropped", 1)
    server = types.SimpleNamespace(sessions=[loading, closed, dropped, session("open", 1)])
    (sweeper := housekeeping.Sweeper(server)).sweep()
    closed.connection_count = dropped.connection_count = dropped.milliseconds_since_last_unsubscribe = 0
    sweeper.sweep()
    assert (ended, released) == (["closed"], [])
    server.sessions = []
    for _ in range(3):
        sweeper.sweep()
    assert released == [1]


def test_a_write_to_a_closed_tab_is_not_logged_and_any_other_failure_is(monkeypatch, caplog):
    async def fail(error):
        raise error()

    async def serve():
        housekeeping.begin(types.SimpleNamespace(sessions=[]))
        await asyncio.wait([asyncio.create_task(fail(error)) for error in (WebSocketClosedError, ZeroDivisionError)])

    monkeypatch.setattr(housekeeping, "warm_up", lambda: None)
    monkeypatch.setattr(logging.getLogger("asyncio"), "filters", [])
    asyncio.run(serve())
    gc.collect()
    assert "ZeroDivisionError" in caplog.text and "WebSocketClosedError" not in caplog.text


def test_a_closed_page_is_let_go_though_its_study_is_kept():
    page = Driver(Explorer("nile"))
    page.run()
    study, kept = page.study, [weakref.ref(each) for each in (page.explorer, page.board, page.session)]
    page.explorer.close()
    del page
    deadline = time.monotonic() + PATIENCE / 20
    while any(each() is not None for each in kept):  # Its threads take a moment to end.
        assert time.monotonic() < deadline
        gc.collect()
    study.check()
