"""Calls spread over local processes or a Dask cluster. A call that fails costs only itself."""

import os
import re
import signal
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from dataclasses import dataclass, field
from types import TracebackType
from typing import Any, Self, TypeVar

import loky
from threadpoolctl import threadpool_limits

from linksim import __version__
from linksim.errors import LinksimError, collected_warnings, warn
from linksim.progress import Progress
from linksim.studies.fingerprint import is_installed
from linksim.studies.parts import counted

Key = TypeVar("Key")

# threadpoolctl cannot reach Apple's Accelerate, which reads VECLIB_MAXIMUM_THREADS as it loads.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_MOST_WINDOWS_WORKERS = 60  # Windows waits on at most 63 handles at once, and loky needs some.
# How long to wait for a scheduler, for its first worker, and before idle workers end. Judgements.
_CONNECT_S, _FIRST_WORKER_S, _IDLE_S = 10, 120, 30
# Quoted names and numbers. Two warnings that differ only in these are given as one.
_PARTICULARS = re.compile(r"\B'[^']*'\B|[\W\d]")


@dataclass(frozen=True)
class Outcome:
    """What a call returned, or why it failed, and the warnings that it gave."""

    value: Any = None
    error: str | None = None
    warnings: list[str] = field(default_factory=list)


class Pool:
    """Workers for the length of a `with` block. Each distinct warning is given once, here.

    Local workers stay for the next pool, unless its `code` differs: that text stands for the user's
    parts, whose modules a worker may have imported before they were edited.
    """

    def __init__(self, jobs: int | None, scheduler: str | None, code: str = "") -> None:
        if jobs is not None and scheduler is not None:
            raise LinksimError("Give jobs or scheduler, not both: a cluster has its own workers.")
        self._jobs = loky.cpu_count() if jobs is None else counted("jobs", jobs)
        if sys.platform == "win32":
            self._jobs = min(self._jobs, _MOST_WINDOWS_WORKERS)
        self._scheduler, self._code = scheduler, code
        self._client: Any = None
        self._running: dict[futures.Future[Outcome], Any] = {}
        self._said: set[str] = set()
        self._done = 0

    @property
    def remote(self) -> bool:
        return self._scheduler is not None

    @property
    def workers(self) -> int:
        return self._jobs if self._client is None else max(sum(self._client.nthreads().values()), 1)

    def __enter__(self) -> Self:
        if self._scheduler is not None:
            self._client = _connect(self._scheduler)
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if self._client is not None:
            self._client.close()
        elif self._running:
            self._executor().shutdown(kill_workers=True)

    def outcomes(
        self, calls: Mapping[Key, Callable[[], Any]], advance: Progress | None
    ) -> Iterator[tuple[Key, Outcome]]:
        """Each call's outcome, in the order in which they finish. `advance` counts them."""
        waiting, running, total = deque(calls), self._running, self._done + len(calls)
        # A local worker that dies takes the pool's other calls with it: those run again, alone.
        suspects: deque[Key] = deque()
        if advance:
            advance(self._done, total)
        while waiting or suspects or running:
            alone = bool(suspects) and not running
            if suspects:
                queue, room = suspects, 1 if alone else 0
            else:
                # Enough calls under way to keep all workers busy, and no more: results are large.
                queue, room = waiting, 2 * self.workers
            while queue and len(running) < room:
                key = queue.popleft()
                running[self._executor().submit(_attempt, calls[key], __version__)] = key
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                key = running.pop(future)
                try:
                    outcome = future.result()
                except Exception as error:
                    if isinstance(error, loky.BrokenProcessPool) and not alone:
                        suspects.append(key)
                        continue
                    outcome = Outcome(error=_describe(error).partition("\n")[0])
                self._pass_on(outcome.warnings)
                yield key, outcome
                if advance:
                    self._done += 1
                    advance(self._done, total)

    def results(self, calls: Mapping[Key, Callable[[], Any]], advance: Progress) -> dict[Key, Any]:
        """The values of calls of which every one is needed: a failure raises an error."""
        values = {}
        for key, outcome in self.outcomes(calls, advance):
            if outcome.error is not None:
                raise LinksimError(f"{key} failed: {outcome.error}")
            values[key] = outcome.value
        return {key: values[key] for key in calls}

    def _executor(self) -> Any:
        if self._client is not None:
            return self._client.get_executor(pure=False)
        return loky.get_reusable_executor(
            self._jobs,
            timeout=_IDLE_S,
            initializer=_serve_parent,
            initargs=(os.getpid(), self._code),
            env=_ONE_THREAD,
        )

    def _pass_on(self, messages: list[str]) -> None:
        for message in messages:
            kind = _PARTICULARS.sub("", message)
            if kind not in self._said:
                self._said.add(kind)
                warn(message)


def _serve_parent(parent: int, _code: str) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive one that was killed."""

    def watch() -> None:
        _wait_for_end(parent)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _wait_for_end(parent: int) -> None:
    if sys.platform == "win32":  # There a process keeps its parent's id after the parent has gone.
        import _winapi

        handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
        _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(0.2)


def _attempt(call: Callable[[], Any], version: str) -> Outcome:
    if version != __version__:
        return Outcome(error=f"A worker has linksim {__version__}, and the client has {version}.")
    with collected_warnings() as messages, threadpool_limits(1):
        try:
            return Outcome(call(), None, messages)
        except Exception as error:
            return Outcome(None, _describe(error), messages)


def _describe(error: Exception) -> str:
    """The message, with the last line of the user's own code that led to it."""
    if isinstance(error, LinksimError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not is_installed(frame.filename)]
    where = f" (in {own[-1].name}, {own[-1].filename}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{where}"


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise LinksimError(
            'A scheduler needs Dask. In the checkout, run: pip install ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LinksimError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`. ({error})"
        ) from None
    try:
        client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
    except TimeoutError:
        client.close()
        raise LinksimError(f"{address} has no workers. Run `dask worker {address}`.") from None
    return client
