"""Progress, as a function of the work done and the work in all."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[int, int], None]

# In characters, and in seconds of the wall clock.
_BAR_WIDTH = 30
_REDRAW_S = 0.2


@contextmanager
def progress_bar(progress: bool | Progress, unit: str) -> Iterator[Progress]:
    """True draws a bar in a terminal or a notebook, False nothing. A function is passed through."""
    if progress is not True:
        yield progress or (lambda done, total: None)
        return
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    if console.is_jupyter:
        with _plain_bar(unit) as draw:
            yield draw
        return
    columns = bars.BarColumn(), bars.MofNCompleteColumn(), unit
    remaining = bars.TimeRemainingColumn(elapsed_when_finished=True)
    bar = bars.Progress(*columns, remaining, console=console)
    task = bar.add_task(unit, total=None)

    def advance(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()


@contextmanager
def _plain_bar(unit: str) -> Iterator[Progress]:
    """One line of text that rewrites itself, as rich's bar needs ipywidgets in a notebook."""
    started, drawn, line = time.monotonic(), -_REDRAW_S, ""

    def advance(done: int, total: int) -> None:
        nonlocal drawn, line
        elapsed = time.monotonic() - started
        if done < total and elapsed < drawn + _REDRAW_S:
            return
        bar = "█" * (_BAR_WIDTH * done // max(total, 1))
        left = f", about {elapsed * (total / done - 1):.0f} s left" if 0 < done < total else ""
        text = f"{bar:░<{_BAR_WIDTH}} {done}/{total} {unit} in {elapsed:.0f} s{left}"
        drawn, line = elapsed, text.ljust(len(line))
        print(f"\r{line}", end="", flush=True)

    try:
        yield advance
    finally:
        if line:
            print()
