"""Naming a user's own part, and checking what it returns."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from linksim.errors import LinksimError

if TYPE_CHECKING:
    from linksim.phy.link import Link


def name_of(part: Any) -> str:
    """A function's or a class's own name, or the name of an object's class."""
    while isinstance(part, partial):
        part = part.func
    return str(getattr(part, "__name__", type(part).__name__))


def title_of(role: str, part: Any) -> str:
    """How a message begins that is about this part, as in "The detector 'my_lmmse'"."""
    return f"The {role} {name_of(part)!r}"


def checked_array(
    value: Any, title: str, what: str, axes: dict[str, int | None], dtype: type = float
) -> np.ndarray:
    """`value` as an array of finite numbers, or an error that names the part and its mistake.

    `axes` gives each axis its name and its length, which is None where any length will do.
    """
    lengths = ", ".join(axis if size is None else str(size) for axis, size in axes.items())
    expected = f"{title} must return {what} of shape [{', '.join(axes)}]"
    if any(size is not None for size in axes.values()):
        expected += f" = ({lengths})"
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        raise LinksimError(f"{expected}, not rows of different lengths.") from None
    if array.dtype.kind not in ("iufc" if dtype is complex else "iuf"):
        found = "complex numbers" if array.dtype.kind == "c" else f"a {type(value).__name__}"
        raise LinksimError(
            f"{expected}, as {'' if dtype is complex else 'real '}numbers, not {found}."
        )
    if array.ndim != len(axes) or any(
        size not in (None, found) for size, found in zip(axes.values(), array.shape, strict=True)
    ):
        raise LinksimError(f"{expected}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise LinksimError(f"{title} returned NaN or infinity in {what}. All must be finite.")
    return array.astype(dtype, copy=False)


def checked_shapes(value: Any, title: str, link: "Link") -> np.ndarray:
    """Shapes [entry] within the link's limits, give or take float32's rounding, and its gaps."""
    shapes = checked_array(value, title, "positions in metres", {"entry": link.entries})
    within = shapes.clip(*link.limits_m)
    if (outside := np.abs(shapes - within) > 1e-12 + 1e-6 * np.abs(within)).any():
        entry = int(outside.argmax())
        low, high = link.limits_m[:, entry]
        key = "morph_range_wavelengths" if entry < link.elements else "slide_wavelengths"
        raise LinksimError(
            f"{title} returned {shapes[entry]:.4g} for element {link.entry_element[entry]}, which "
            f"is outside {key}. Shapes are in metres, here from {low:.4g} to {high:.4g}."
        )
    if fault := link.gap_fault(within):
        raise LinksimError(f"{title} returned shapes that cannot be taken. {fault}")
    return within


def spread(values: Any, shape: tuple[int, ...]) -> Any:
    """One value may serve a whole axis. What does not fit is left for the check to refuse."""
    try:
        # Two axes could be the first two or the last two, so they are never guessed at.
        return values if 0 < np.ndim(values) < len(shape) == 3 else np.broadcast_to(values, shape)
    except ValueError:
        return values
