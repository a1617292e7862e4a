"""How the command line talks: tables, one-line errors and warnings, and a clean stop."""

import codecs
import os
import re
import signal
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from linksim.errors import LinksimError, LinksimWarning
from linksim.progress import Progress, progress_bar

_WIDTH = 100  # In characters.
_PLAIN_SIGNS = {
    "±": "+-",
    "°": " deg",
    "–": "-",
    "−": "-",
    "×": "x",
    "λ": "lambda",
    "é": "e",
    "…": "...",
    "≥": ">=",
    "≤": "<=",
}

_signals: list[int] = []
_flags: dict[str, str] = {}


def guarded(program: Callable[[], Any]) -> None:
    """Run a program so that bad input and signals end it with a message and no traceback."""
    codecs.register_error("plain_signs", _plain_signs)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda errors: None)(errors="plain_signs")
    # SIGBREAK is Ctrl-Break, which only Windows has.
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), _stop)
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


def name_flags(flags: Iterable[str]) -> None:
    """From here on, a message that names the Python argument of one of these flags names the flag.

    An argument is known by `name=`, by an underscore in its name, or by "name must" at the start.
    """
    _flags.clear()
    _flags.update({flag[2:].replace("-", "_"): flag for flag in flags if flag.startswith("--")})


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
    """Plain aligned text, which never wraps or cuts a number, and never reads a name as markup."""
    cells = [["".join(c if c.isprintable() else "?" for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in [cells[0], ["-" * width for width in widths], *cells[1:]]:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def print_sentences(*paragraphs: str) -> None:
    """Wrapped between words only, so that a file's name stays whole."""
    for paragraph in paragraphs:
        print(textwrap.fill(paragraph, _WIDTH, break_long_words=False, break_on_hyphens=False))


class _Stopped(BaseException):
    """Not KeyboardInterrupt, which the command-line library would turn into its own message."""


def _stop(number: int, _: Any) -> None:
    _signals.append(number)
    raise _Stopped


def _say(*lines: str) -> None:
    print(*map(_with_flags, lines), sep="\n", file=sys.stderr)


def _with_flags(message: str) -> str:
    for name, flag in _flags.items():
        message = re.sub(rf"(?<= ){name}=(True|(?=[ .,]|$))", flag, message)
        message = re.sub(rf"(?<= ){name}=", f"{flag} ", message)
        bare = rf"(?<= ){name}(?=[.,:]?( |$))" if "_" in name else rf"(?<=^error: ){name}(?= must)"
        message = re.sub(bare, flag, message)
    return message


def _plain_signs(error: Any) -> tuple[str, int]:
    """What stands for the characters that a terminal's encoding lacks."""
    lacking = error.object[error.start : error.end]
    return "".join(_PLAIN_SIGNS.get(sign, "?") for sign in lacking), error.end
