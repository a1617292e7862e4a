"""What the package raises and warns with when the input, not the code, is at fault."""

import difflib
import warnings
from collections.abc import Iterable


class LinksimError(ValueError):
    """Bad input. The message names the key, file or line, and the cure."""


class LinksimWarning(UserWarning):
    """The run goes on, but its numbers may not mean what the user expects."""


def warn(message: str) -> None:
    warnings.warn(message, LinksimWarning, stacklevel=3)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them when none is near."""
    choices = list(known)
    near = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    if near:
        return f"Did you mean {near[0]}?"
    return f"Choose from {', '.join(choices[:20])}{', …' if len(choices) > 20 else ''}."
