import os
import subprocess
import sys
import types

import jax
import pytest

from explorer import disk_cache

# JAX records a request each time that it would compile, and a hit each time that the disk spares it.
COUNTING_RUN = """
import collections, sys, jax
from explorer.cli import main
events = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **details: events.update([event.rpartition("/")[2]]))
assert main(["run", sys.argv[1], "--out", sys.argv[2]]) == 0
print(events["compile_requests_use_cache"], events["cache_hits"])
"""
SMALL_STUDY = """
data = { file = "nile.csv", time = "year" }
prior = { kind = "brownian", sigma = 38, initial = { x = { mean = 1000, sd = 500 } } }
likelihood = { kind = "gaussian", column = "volume", mean = "x", sd = 120 }
method = { kind = "kalman", accuracy = 0, paths = 0 }
"""


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """JAX's, as a user who has set none has them."""
    values = {"jax_compilation_cache_dir": None, "jax_enable_compilation_cache": True}
    monkeypatch.setattr(jax, "config", types.SimpleNamespace(values=values, update=values.__setitem__))
    monkeypatch.delenv(disk_cache.FOLDER_VARIABLE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return values


def test_a_second_start_compiles_nothing(tmp_path):
    (tmp_path / "study.toml").write_text(SMALL_STUDY)
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("JAX_", "DRIFTSCOPE_"))}
    command = [sys.executable, "-c", COUNTING_RUN, tmp_path / "study.toml", tmp_path / "out.nc"]

    def requests_and_hits(hash_seed):
        own = environment | {"XDG_CACHE_HOME": str(tmp_path), "PYTHONHASHSEED": hash_seed}
        return [int(word) for word in subprocess.check_output(command, env=own, timeout=300).split()[-2:]]

    requests, hits = requests_and_hits("1")
    assert requests > hits == 0
    assert requests_and_hits("2") == [requests, requests]
    assert (tmp_path / "driftscope/compiled").stat().st_mode & 0o777 == 0o700


def test_it_can_be_moved_or_turned_off(settings, monkeypatch, tmp_path):
    monkeypatch.setenv(disk_cache.FOLDER_VARIABLE, "off")
    assert disk_cache.enable() is None and not list(tmp_path.iterdir())
    monkeypatch.setenv(disk_cache.FOLDER_VARIABLE, str(tmp_path / "mine"))
    assert disk_cache.enable() == tmp_path / "mine/compiled"
    assert settings["jax_compilation_cache_dir"] == str(tmp_path / "mine/compiled")


@pytest.mark.parametrize("own", [{"jax_compilation_cache_dir": "elsewhere"}, {"jax_enable_compilation_cache": False}])
def test_the_callers_own_settings_stand(settings, own, tmp_path):
    settings |= own
    before = dict(settings)
    assert disk_cache.enable() is None and settings == before and not list(tmp_path.iterdir())


@pytest.mark.parametrize("fault", ["owner", "open", "open parent", "link", "file"])
def test_a_folder_that_is_not_private_is_refused(settings, fault, tmp_path, monkeypatch, caplog):
    (parent := tmp_path / "driftscope").mkdir(0o700)
    folder = parent / "compiled"
    if fault == "link":
        folder.symlink_to(tmp_path)
    elif fault == "file":
        folder.touch()
    else:
        folder.mkdir(0o700)
    if fault == "owner":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    elif fault.startswith("open"):
        (folder if fault == "open" else parent).chmod(0o777)
    assert disk_cache.enable() is None and settings["jax_compilation_cache_dir"] is None
    assert "Compiled code will not be kept" in caplog.text


def test_pruning_keeps_what_was_used_last(tmp_path):
    for name, (read, written) in {"a-cache": (50, 1), "b-cache": (2, 2), "c-cache": (3, 3), "notes": (0, 0)}.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (read, written))
    disk_cache.prune(tmp_path, 250)
    assert sorted(os.listdir(tmp_path)) == ["a-cache", "c-cache", "notes"]
