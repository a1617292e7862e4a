"""What the package raises and warns with when the input, not the code, is at fault."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class LinksimError(ValueError):
    """Bad input. The message names the key, file or line, and the cure."""


class LinksimWarning(UserWarning):
    """The run goes on, but its numbers may not mean what the user expects."""


def warn(message: str) -> None:
    """The warning points at the line outside this package that led to it."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("linksim."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LinksimWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, so that a study can give each one once."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them when none is near."""
    choices = list(known)
    near = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    if near:
        return f"Did you mean {near[0]}?"
    return f"Choose from {', '.join(choices[:20])}{', …' if len(choices) > 20 else ''}."
