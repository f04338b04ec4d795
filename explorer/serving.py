"""Serving the page through Panel's command. JAX must not start here, since the server may fork."""

import argparse
import os
import sys
from collections.abc import Sequence

from explorer import samples
from explorer.background import pool

_LOOPBACK = ("localhost", "127.0.0.1")
_DEFAULTS = (
    "--check-unused-sessions=1000",
    # This runs from the request for the page, and a class that arrives at once waits long to connect. A tab that has
    # connected and left is ended far sooner, by `housekeeping`.
    "--unused-session-lifetime=120000",
)


def panel_arguments(options: argparse.Namespace, further: Sequence[str]) -> list[str]:
    """For `panel serve`. The `further` ones come last, and so override ours."""
    hosts = list(_LOOPBACK)
    if options.address not in (*_LOOPBACK, "", "0.0.0.0", "::"):
        hosts.append(options.address)
    origins = options.allow_websocket_origin or [f"{host}:{options.port}" for host in hosts if ":" not in host]
    arguments = [
        str(samples.bundled("apps")),
        f"--port={options.port}",
        f"--address={options.address}",
        f"--num-procs={options.num_procs}",
        *(f"--allow-websocket-origin={origin}" for origin in origins),
        *_DEFAULTS,
    ]
    if not options.no_show and options.num_procs == 1:
        arguments.append("--show")
    return [*arguments, *further]


def serve(options: argparse.Namespace, further: Sequence[str]) -> None:
    """Serve the page until the process is stopped. The `further` arguments go to `panel serve`."""
    from panel.command import main as panel  # noqa: PLC0415 (Panel is slow to import)

    if options.workers or not os.environ.get(pool.SIZE_VARIABLE):
        os.environ[pool.SIZE_VARIABLE] = str(options.workers or pool.default_size(options.num_procs))
    pool.configured_size()
    sys.argv = ["panel", "serve", *panel_arguments(options, further)]
    panel()
