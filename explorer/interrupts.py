"""Ctrl-C in the command's own process.

Python turns Ctrl-C into an exception in whatever code is running. Within an import, or JAX's callback for the garbage
collector, that exception is swallowed or becomes another. So this handler raises nothing, and ends the process.
"""

import os
import signal
import sys
from contextlib import suppress
from dataclasses import dataclass

from explorer import writing

EXIT_CODE = 130


@dataclass
class Ending:
    """A signal handler that prints `words`, removes any half-written file, and ends the process."""

    words: str = "Interrupted."

    def __call__(self, number: int, frame: object) -> None:
        try:
            writing.discard_partials()
            with suppress(OSError, RuntimeError):  # The signal may have come in the middle of a `print`.
                sys.stdout.flush()
            new_line = "\n" if os.isatty(2) else ""  # A progress bar or the terminal's own ^C is on this one.
            os.write(2, f"{new_line}driftscope: {self.words}\n".encode(errors="replace"))
        finally:
            os._exit(EXIT_CODE)


def end_at_once() -> None:
    """From now on Ctrl-C ends the process, unless it was started with that signal ignored."""
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, Ending())


def ending() -> Ending | None:
    """The handler that `end_at_once` set. There is none when the command runs within a caller's process."""
    handler = signal.getsignal(signal.SIGINT)
    return handler if isinstance(handler, Ending) else None


def restore() -> None:
    """Undo `end_at_once`, for code that shuts down in its own way on a `KeyboardInterrupt`."""
    if ending():
        signal.signal(signal.SIGINT, signal.default_int_handler)
