"""What `apps/` ships: the tour, and a server whose redirects and logins keep a link."""

import json
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urljoin, urlsplit

import pytest
import requests

from explorer.exports import link
from explorer.samples import bundled

PATIENCE = 120
PASSWORD = "open sesame"
SHORT = "lesson=ep&hide=prior,method&note=a%26b+%C3%A9%3B%22&note=2&empty=&code=CS101&next=%2Fthere"
LONGEST = f"study={'1.aB-_'.ljust(link.MOST_CHARACTERS, 'x')}&{SHORT}"
queries = pytest.mark.parametrize("query", [SHORT, LONGEST], ids=["short", "longest"])


@pytest.mark.long
def test_the_tour_runs_from_top_to_bottom():
    cells = json.loads((bundled("apps") / "explore.ipynb").read_text())["cells"]
    names = {}
    try:
        for cell in cells:
            if cell["cell_type"] == "code":
                exec("".join(cell["source"]), names)
        assert names["held"].attrs["status"] == "converged"
    finally:
        if "page" in names:
            names["page"].close()


@contextmanager
def serving(folder, *options):
    """`panel serve` with the shipped hooks. The page is empty and nothing is warmed up, to save time."""
    (app := folder / "apps").mkdir()
    shutil.copy(bundled("apps") / "app_hooks.py", app)
    with (app / "app_hooks.py").open("a") as hooks:
        hooks.write("\nhousekeeping.warm_up = lambda: None\n")
    (app / "main.py").write_text("import panel\n\npanel.Spacer().servable()\n")
    command = [sys.executable, "-m", "panel", "serve", str(app), "--address=127.0.0.1", *options]
    with (log := folder / "log").open("w") as output:
        server = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + PATIENCE
        while not (found := re.search(r"running at: (http://\S+)/apps", log.read_text())):
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        yield found[1]
        assert "Traceback" not in log.read_text(), log.read_text()
    finally:
        server.kill()
        server.wait()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Provider(BaseHTTPRequestHandler):
    """OAuth's three endpoints. The test itself follows the reply from `/authorize`."""

    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"access_token": "token", "email": "student@example.edu"}).encode())

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.do_GET()

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def unguarded(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("unguarded"), f"--port={free_port()}") as root:
        yield root


@pytest.fixture(scope="module")
def with_password(tmp_path_factory):
    options = [f"--port={free_port()}", "--prefix=/maths/class", f"--basic-auth={PASSWORD}", "--cookie-secret=secret"]
    with serving(tmp_path_factory.mktemp("password"), *options) as root:
        yield root


@pytest.fixture(scope="module")
def with_oauth(tmp_path_factory):
    with ThreadingHTTPServer(("127.0.0.1", 0), Provider) as provider:
        threading.Thread(target=provider.serve_forever, daemon=True).start()
        host, port = f"http://127.0.0.1:{provider.server_port}", free_port()
        urls = {"AUTHORIZE_URL": f"{host}/authorize", "TOKEN_URL": f"{host}/token", "USER_URL": f"{host}/user"}
        options = [f"--port={port}", "--prefix=/class", f"--oauth-redirect-uri=http://127.0.0.1:{port}/class/"]
        options += ["--oauth-provider=generic", "--oauth-key=key", "--oauth-secret=secret", "--cookie-secret=secret"]
        with serving(tmp_path_factory.mktemp("oauth"), *options, f"--oauth-extra-params={urls}") as root:
            yield root.replace("localhost", "127.0.0.1")
        provider.shutdown()


class Visitor:
    """Follows redirects as a browser does, but never off loopback, and holds each cookie to a browser's limit."""

    def __init__(self):
        self.session = requests.Session()
        self.session.trust_env = False
        self.url = ""

    def open(self, url, form=None):
        for _ in range(10):
            assert not url.startswith("///")
            self.url = urljoin(self.url, url)
            assert urlsplit(self.url).hostname in ("127.0.0.1", "localhost")
            method = "POST" if form else "GET"
            response = self.session.request(method, self.url, data=form, allow_redirects=False, timeout=PATIENCE)
            assert all(len(cookie) <= 4096 for cookie in response.raw.headers.getlist("Set-Cookie"))
            if not response.is_redirect:
                return response.status_code
            url, form = response.headers["Location"], None
        pytest.fail("The redirects do not end.")

    def type_password(self, password):
        return self.open("./login", {"username": "student", "password": password})

    def return_from_provider(self, **reply):
        asked = dict(parse_qsl(urlsplit(self.url).query))
        return self.open(f"{asked['redirect_uri']}?{urlencode({**reply, 'state': asked['state']})}")


@pytest.fixture
def visitor():
    visitor = Visitor()
    with visitor.session:
        yield visitor


@queries
def test_the_root_passes_its_query_to_the_page(visitor, unguarded, query):
    assert visitor.open(f"{unguarded}/?{query}") == 200
    assert visitor.url == f"{unguarded}/apps?{query}"
    visitor.open(f"{unguarded}/")
    assert visitor.url == f"{unguarded}/apps"


@queries
@pytest.mark.parametrize("path", ["", "/", "/apps", "/apps/"])
@pytest.mark.parametrize("mistakes", [0, 2])
def test_a_link_survives_the_password(visitor, with_password, query, path, mistakes):
    assert visitor.open(f"{with_password}{path}?{query}") == 200
    for _ in range(mistakes):
        visitor.type_password("wrong")
        assert visitor.url.startswith(f"{with_password}/login?error=")
    assert visitor.type_password(PASSWORD) == 200
    assert visitor.url == f"{with_password}/apps?{query}"


def test_a_saved_link_is_used_once_and_later_links_need_no_login(visitor, with_password):
    visitor.open(f"{with_password}/?{LONGEST}")
    visitor.type_password(PASSWORD)
    visitor.open(f"{with_password}/apps")
    assert visitor.url == f"{with_password}/apps"
    visitor.open(f"{with_password}?{SHORT}")
    assert visitor.url == f"{with_password}/apps?{SHORT}"


@pytest.mark.parametrize("later", ["", "?lesson=priors"])
def test_a_later_address_replaces_the_saved_link(visitor, with_password, later):
    visitor.open(f"{with_password}/?{LONGEST}")
    visitor.open(f"{with_password}/{later}")
    visitor.type_password(PASSWORD)
    assert visitor.url == f"{with_password}/apps{later}"


@pytest.mark.parametrize("start", ["http://", "//", "///", "/\\", "/\t/", " //"])
def test_a_login_never_leads_to_another_server(visitor, with_password, unguarded, start):
    visitor.open(f"{with_password}/login?{urlencode({'next': start + urlsplit(unguarded).netloc})}")
    visitor.type_password(PASSWORD)
    assert visitor.url == f"{with_password}/apps"


def test_an_address_too_long_to_keep_is_refused(visitor, with_password, with_oauth):
    for root in (with_password, with_oauth):
        assert visitor.open(f"{root}/?{LONGEST}&more={'x' * 4000}") == 414


@queries
@pytest.mark.parametrize("path", ["", "/apps"])
def test_a_link_survives_oauth_unseen_by_the_provider(visitor, with_oauth, query, path):
    visitor.open(f"{with_oauth}{path}?{query}")
    assert "/authorize?" in visitor.url and len(visitor.url) < 500
    assert visitor.return_from_provider(code="granted") == 200
    assert visitor.url == f"{with_oauth}/apps?{query}"


def test_a_link_survives_a_refusal_by_the_provider(visitor, with_oauth):
    visitor.open(f"{with_oauth}/?{LONGEST}")
    assert visitor.return_from_provider(error="access_denied") == 401
    visitor.open(f"{with_oauth}/login")
    assert visitor.return_from_provider(code="granted") == 200
    assert visitor.url == f"{with_oauth}/apps?{LONGEST}"


def test_the_reply_of_the_provider_does_not_reach_the_page(visitor, with_oauth):
    visitor.open(f"{with_oauth}/")
    visitor.return_from_provider(code="granted")
    visitor.open(f"{with_oauth}/?code=granted&state=old")
    assert visitor.url == f"{with_oauth}/apps"
