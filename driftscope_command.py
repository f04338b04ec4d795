"""The entry point of the `driftscope` command. It is outside the packages so that it runs before they are imported."""

import signal


def main() -> int:
    """Until `explorer.cli` has set its own handler, Ctrl-C ends the process in the system's way, with no traceback."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from explorer import cli  # noqa: PLC0415 (it must come after the signal is set)

    return cli.main()
