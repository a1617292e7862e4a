"""Progress, as a function of the work done and the work in all."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[int, int], None]


@contextmanager
def progress_bar(progress: bool | Progress, unit: str) -> Iterator[Progress]:
    """True draws a bar on standard error, False does nothing, and a function is passed through."""
    if progress is not True:
        yield progress or (lambda done, total: None)
        return
    from rich import progress as bars
    from rich.console import Console

    columns = bars.BarColumn(), bars.MofNCompleteColumn(), unit
    remaining = bars.TimeRemainingColumn(elapsed_when_finished=True)
    bar = bars.Progress(*columns, remaining, console=Console(stderr=True))
    task = bar.add_task(unit, total=None)

    def advance(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
