"""A write that fails keeps the old file, leaves nothing behind, and does not lose the result."""

import errno
import os
import resource
import stat
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
import xarray as xr

import explorer
from explorer import cli, writing

SAVED = Path(__file__).parents[1] / "formats" / "result_1.nc"


@pytest.fixture
def out(tmp_path, monkeypatch):
    """An old file, with a temporary folder and a home folder of the test's own."""
    for name in ("work", "temporary", "home"):
        (tmp_path / name).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (path := tmp_path / "work" / "out.nc").write_text("old")
    return path


def files_around(out):
    return {path for path in out.parents[1].rglob("*") if path.is_file()}


@contextmanager
def small_files_only():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def failing(number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("name", ["out.nc", "out.csv"])
def test_a_write_that_fails_midway_everywhere_leaves_the_result_on_the_error(out, name):
    result, target = explorer.load(SAVED), out.rename(out.with_name(name))
    with pytest.raises(OSError, match=rf"^Cannot write .*{name}: File too large\.$") as caught, small_files_only():
        (explorer.save if name == "out.nc" else explorer.export)(result, target)
    assert caught.value.result is result and caught.value.kept is None and caught.value.errno == errno.EFBIG
    assert files_around(out) == {target} and target.read_text() == "old"


def test_a_result_that_meets_a_full_disk_is_saved_elsewhere(out, monkeypatch):
    result = explorer.load(SAVED)
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.raises(OSError, match="No space left") as caught:
        explorer.save(result, out)
    kept = caught.value.kept
    assert str(kept) in str(caught.value) and files_around(out) == {out, kept} and out.read_text() == "old"
    xr.testing.assert_identical(explorer.load(kept), result)


def test_a_target_that_is_open_elsewhere_loses_nothing(out, monkeypatch):
    monkeypatch.setattr(os, "replace", failing(errno.EACCES))
    for name in ("out.new.nc", "out.new-2.nc"):
        with pytest.raises(OSError, match=f"may have it open.*{name}"):
            writing.write(out, name.encode())
    found = {path.name: path.read_text() for path in files_around(out)}
    assert found == {"out.nc": "old", "out.new.nc": "out.new.nc", "out.new-2.nc": "out.new-2.nc"}


def test_permissions_are_ordinary_and_links_and_pipes_stay(out):
    new, plain, link, pipe = (out.with_name(name) for name in ("new", "plain", "link", "pipe"))
    plain.write_bytes(b"")
    writing.write(new, b"new")
    assert new.stat().st_mode == plain.stat().st_mode
    out.chmod(0o640)
    link.symlink_to(out)
    writing.write(link, b"new")
    assert link.is_symlink() and out.read_text() == "new" and stat.S_IMODE(out.stat().st_mode) == 0o640
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        writing.write(pipe, b"new")
        assert reader.read() == b"new" and pipe.is_fifo()


def test_the_command_prints_a_fit_that_it_can_save_nowhere(out, monkeypatch, capsys):
    write = writing.write

    def limited(*arguments, **keys):
        with small_files_only():
            write(*arguments, **keys)

    monkeypatch.setattr("explorer.fitting.write", limited)
    assert cli.main(["run", "nile", "--out", str(out)]) == 1
    printed = capsys.readouterr()
    assert printed.err.splitlines()[-1].startswith(f"driftscope: Cannot write {out}: File too large.")
    assert "tau" in printed.out and files_around(out) == {out} and out.read_text() == "old"
