"""The built wheel works on its own, away from the checkout."""

import os
import re
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pytest
import xarray as xr

CHECKOUT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder into which the wheel, and nothing else, is installed."""
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, CHECKOUT], check=True)
    (wheel,) = folder.glob("*.whl")
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", folder / "site", wheel]
    subprocess.run(install, check=True)
    return folder / "site"


@pytest.fixture
def elsewhere(site, tmp_path):
    """Arguments that start a process outside the checkout, with the installed copy first on its path."""
    return {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "encoding": "utf-8"}


def driftscope(site, *arguments):
    return [next((site / "bin").glob("driftscope*")), *arguments]


@pytest.mark.long
def test_the_installed_copy_is_the_one_imported(site, elsewhere):
    code = "import engines, explorer; print(engines.__file__); print(explorer.__file__)"
    files = subprocess.check_output([sys.executable, "-c", code], **elsewhere).splitlines()
    assert [Path(file).parent for file in files] == [site / "engines", site / "explorer"]


@pytest.mark.long
def test_the_wheel_carries_the_app_and_the_samples(site):
    assert (site / "explorer/apps/main.py").read_bytes() == (CHECKOUT / "apps/main.py").read_bytes()
    assert set(os.listdir(site / "explorer/sample_data")) >= {path.name for path in CHECKOUT.glob("sample_data/[!.]*")}
    installed = {path.name for path in site.iterdir() if path.suffix != ".dist-info"} - {"__pycache__"}
    assert installed == {"bin", "driftscope_command.py", "engines", "explorer"}


@pytest.mark.long
def test_the_wheel_carries_the_script_and_the_styles_of_the_page(site):
    def files(root):
        return {path.name: path.read_bytes() for path in (root / "explorer/panels/static").iterdir()}

    assert files(site) == files(CHECKOUT)


@pytest.mark.long
def test_run_fits_a_sample_and_shows_progress(site, elsewhere, tmp_path):
    run = subprocess.run(
        driftscope(site, "run", "nile", "--out", "x.nc"), capture_output=True, timeout=300, **elsewhere
    )
    assert run.returncode == 0, run.stderr
    assert re.search(r"\|.*\| \d+ of .* iterations", run.stderr)
    with xr.open_datatree(tmp_path / "x.nc") as result:
        assert result.attrs["converged"] == 1
        assert result["path"]["time"].values[[0, -1]].tolist() == [1871, 1970]


@pytest.mark.long
def test_serve_gives_a_page_on_loopback(site, elsewhere, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    log = tmp_path / "server.log"
    command = driftscope(site, "serve", "--port", str(port), "--no-show")
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output, **elsewhere) as server:
        try:
            page = fetch_when_up(f"http://localhost:{port}/", server)
        finally:
            server.kill()
    assert "Driftscope" in page, log.read_text()
    assert "Traceback" not in log.read_text()


def fetch_when_up(url, server):
    """The page, or an empty string if the server exits or takes two minutes to answer."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    deadline = time.monotonic() + 120
    while server.poll() is None and time.monotonic() < deadline:
        try:
            with direct.open(url, timeout=120) as response:
                return response.read().decode()
        except OSError:
            time.sleep(0.2)
    return ""
