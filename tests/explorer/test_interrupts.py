"""Ctrl-C while the command starts. Each process sends itself the signal at a chosen place, so nothing is timed."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import gc, os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)

def interrupt(*_):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        pass  # As an extension module or a callback of the garbage collector does.

def on_import(name):
    sys.addaudithook(lambda event, details: event == "import" and details[0] == name and interrupt())

{setup}
from driftscope_command import main
sys.exit(main())
"""
BEFORE_A_STEP = "from engines.fitting.stepping import Stepper; Stepper.__init__ = interrupt"


@pytest.mark.parametrize(
    ("command", "setup", "code"),
    [
        ("run nile", "on_import('engines')", -signal.SIGINT),
        ("run nile", "on_import('numpy')", 130),
        ("export absent.nc", "on_import('numpy')", 130),
        ("batch nile --per-series", "on_import('numpy')", 130),
        pytest.param("run nile", "os.fsync = interrupt", 130, marks=pytest.mark.long),
        pytest.param("run nile", BEFORE_A_STEP, 130, marks=pytest.mark.long),
    ],
)
def test_it_ends_the_command_and_leaves_the_old_file(command, setup, code, tmp_path):
    (out := tmp_path / "out.nc").write_text("old")
    arguments = [sys.executable, "-c", SCRIPT.format(setup=setup), *command.split(), "--out", str(out)]
    done = subprocess.run(arguments, capture_output=True, text=True, cwd=Path(__file__).parents[2], check=False)
    assert done.returncode == code and "Traceback" not in done.stderr
    assert done.stderr.endswith("driftscope: Interrupted.\n") == (code == 130)
    assert os.listdir(tmp_path) == ["out.nc"] and out.read_text() == "old"
