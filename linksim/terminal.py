"""How the command line talks: tables, one-line errors and warnings, and a clean stop."""

import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from linksim.errors import LinksimError, LinksimWarning
from linksim.progress import Progress, progress_bar

_signals: list[int] = []


def guarded(program: Callable[[], Any]) -> None:
    """Run a program so that bad input and signals end it with a message and no traceback."""
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    sys.unraisablehook = lambda event: None if _signals else sys.__unraisablehook__(event)
    warnings.simplefilter("default", LinksimWarning)
    warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
    try:
        program()
    except BaseException as error:
        notes = getattr(error, "__notes__", [])
        if _signals:
            _say("Stopped.", *notes)
            sys.exit(128 + _signals[0])
        if isinstance(error, BrokenPipeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        elif isinstance(error, OSError) and error.filename:
            _say(f"error: {error.filename}: {error.strerror}.", *notes)
        elif isinstance(error, LinksimError | OSError | MemoryError):
            _say(f"error: {str(error) or 'out of memory.'}", *notes)
        else:
            raise
        sys.exit(1)


@contextmanager
def stoppable_progress(unit: str) -> Iterator[Progress]:
    """A bar that also stops the work, as compiled code can swallow a signal's exception."""
    with progress_bar(True, unit) as draw:

        def advance(done: int, total: int) -> None:
            if _signals:
                raise _Stopped
            draw(done, total)

        yield advance


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Plain aligned text, which never wraps or cuts a figure, and never reads a name as markup."""
    cells = [["".join(c if c.isprintable() else "?" for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in [cells[0], ["-" * width for width in widths], *cells[1:]]:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


class _Stopped(BaseException):
    """Not KeyboardInterrupt, which the command-line library would turn into its own message."""


def _stop(number: int, _: Any) -> None:
    _signals.append(number)
    raise _Stopped


def _say(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr)
