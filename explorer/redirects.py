"""Keeping the query of a link through the server's redirects and its login.

Panel drops the query when it redirects from the root to the app, and when a login fails. It also carries the address
through a login in a single cookie, which a long link overflows. So a link takes this route instead:

1. The root passes its query on, to the app or to the login.
2. The login saves the query in cookies of our own, and Panel carries only the path.
3. The first request for the page after the login is redirected to the saved query, and the cookies are cleared.

The server stores nothing, so each request may reach a different process. Panel has no hook for any of this under
`panel serve`, so `install` wraps methods of its handlers. It wraps only methods of Tornado's public interface.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any
from urllib.parse import parse_qs, quote, unquote

from tornado.web import HTTPError, RequestHandler

_COOKIE_PREFIX = "driftscope-link-"
_COOKIE_CHARACTERS = 3500  # Browsers drop a cookie of more than 4,096 bytes.
_MOST_CHARACTERS = 2 * _COOKIE_CHARACTERS  # Proxies commonly allow 8 kB for all cookies together.
_QUERY_PUNCTUATION = "%&=+,;:/?@!$'()*[]"


@functools.cache
def install() -> None:
    """Wrap Panel's handlers, once in a process."""
    from panel.auth import BasicLoginHandler, OAuthLoginHandler  # noqa: PLC0415 (Panel's server is slow to import)
    from panel.io.server import DocHandler, RootHandler  # noqa: PLC0415 (Panel's server is slow to import)

    _after_prepare(RootHandler, _add_slash_to_prefix)
    _keep_query_in_redirect(RootHandler)
    _after_prepare(BasicLoginHandler, _prepare_login)
    _after_prepare(OAuthLoginHandler, _prepare_login)
    _keep_query_after_error(OAuthLoginHandler)
    _after_prepare(DocHandler, _prepare_page)


def _after_prepare(handler_class: Any, step: Callable[[Any], None]) -> None:
    """Run `step` before each GET, once the user is known. If it redirects, Tornado skips the handler's `get`."""
    original = handler_class.prepare

    async def prepare(handler: RequestHandler) -> None:
        if (pending := original(handler)) is not None:
            await pending
        if handler.request.method == "GET":
            step(handler)

    handler_class.prepare = prepare


def _keep_query_in_redirect(handler_class: Any) -> None:
    original = handler_class.redirect

    def redirect(handler: RequestHandler, url: str, *args: Any, **kwargs: Any) -> None:
        query = handler.request.query
        if handler.current_user and "?" not in url and not _is_oauth_reply(query):
            url = _with_query(url, query)
        original(handler, url, *args, **kwargs)

    handler_class.redirect = redirect


def _keep_query_after_error(handler_class: Any) -> None:
    """Panel's page for a failed OAuth login clears every cookie of the request."""
    original = handler_class.clear_all_cookies

    def clear_all_cookies(handler: RequestHandler, **kwargs: Any) -> None:
        for name in _saved_names(handler):
            del handler.request.cookies[name]
        original(handler, **kwargs)

    handler_class.clear_all_cookies = clear_all_cookies


def _add_slash_to_prefix(handler: Any) -> None:
    """Panel's redirects are relative, so from `/prefix` they would lead out of the prefix."""
    path = handler.request.path
    if path == handler.application.prefix:
        handler.redirect(_with_query(f"./{path.rpartition('/')[2]}/", handler.request.query))


def _prepare_login(handler: Any) -> None:
    """Save the query of `next`, the address that Panel returns to, and leave it a path on this server."""
    path, _, query = handler.get_query_argument("next", "").partition("?")
    if not _is_local_path(path):
        # A second try has no `next`, and the query saved by the first still stands.
        target = f"{handler.application.prefix}/"
    elif _is_oauth_reply(query):
        target = f"{path}?{query}"
    else:
        _save_query(handler, query)
        target = path
    handler.request.arguments["next"] = [target.encode()]


def _prepare_page(handler: Any) -> None:
    path, query = handler.request.path, handler.request.query
    if not handler.current_user:
        # From `/apps/`, Panel's relative redirect would lead to `/apps/login`, which does not exist.
        if path.endswith("/") and path != f"{handler.application.prefix}/":
            handler.redirect(_with_query(f"../{path.split('/')[-2]}", query))
    elif saved := _saved_query(handler):
        _save_query(handler, "")
        if not query:
            handler.redirect(_with_query("", saved))


def _is_local_path(path: str) -> bool:
    """Browsers read a backslash as a slash, and take what follows two or more slashes for a host."""
    return path.startswith("/") and not path.startswith("//") and "\\" not in path and path.isprintable()


def _is_oauth_reply(query: str) -> bool:
    """The provider sends the visitor back to the root, with a query that is meant for the login."""
    from panel import config  # noqa: PLC0415 (Panel's server is slow to import)

    keys = parse_qs(query)
    return bool(config.oauth_provider) and ("error" in keys or ("code" in keys and "state" in keys))


def _with_query(path: str, query: str) -> str:
    if not query:
        return path
    return f"{path}?{quote(query, safe=_QUERY_PUNCTUATION)}"


def _save_query(handler: RequestHandler, query: str) -> None:
    """Replace the saved query, or clear it if this one is empty. It is not signed, as anyone may write a link."""
    text = quote(query, safe="")
    if len(text) > _MOST_CHARACTERS:
        message = "This address is too long to keep through a login. Log in first, and then open it"
        raise HTTPError(414, message, reason=message)
    parts = {
        f"{_COOKIE_PREFIX}{index}": text[start : start + _COOKIE_CHARACTERS]
        for index, start in enumerate(range(0, len(text), _COOKIE_CHARACTERS))
    }
    for name in _saved_names(handler):
        if name not in parts:
            handler.clear_cookie(name)
    for name, part in parts.items():
        if handler.request.protocol == "https":
            handler.set_cookie(name, part, httponly=True, samesite="Lax", secure=True)
        else:
            handler.set_cookie(name, part, httponly=True, samesite="Lax")


def _saved_query(handler: RequestHandler) -> str:
    return unquote("".join(handler.request.cookies[name].value for name in _saved_names(handler)))


def _saved_names(handler: RequestHandler) -> list[str]:
    """The names of the request's cookies that hold the query, in order."""
    names = (f"{_COOKIE_PREFIX}{index}" for index in itertools.count())
    return list(itertools.takewhile(lambda name: name in handler.request.cookies, names))
