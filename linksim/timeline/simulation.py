"""The public face of a run: a scenario and a user's parts go in, and a log comes out."""

import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from linksim.errors import collected_warnings
from linksim.logs.writer import LogWriter
from linksim.morphing.policies import Policy
from linksim.phy.paths import Paths
from linksim.phy.waveforms import Waveform
from linksim.progress import Progress, progress_bar
from linksim.propagation.trajectories import Trajectory
from linksim.scenario.scenario import Scenario, as_scenario
from linksim.timeline.channel import Channel
from linksim.timeline.controller import FIMController
from linksim.timeline.messages import Received
from linksim.timeline.parts import Parts
from linksim.timeline.receiver import Receiver
from linksim.timeline.reporting import Rows
from linksim.timeline.run import Run
from linksim.timeline.setup import Setup, keep_freed_memory
from linksim.timeline.transmitter import Transmitter

if TYPE_CHECKING:
    import xarray as xr


class Simulation:
    """A scenario that has been checked, and that can be run as often as wanted.

    `scenario` may also be a preset's name or a file. The other arguments are a user's own parts,
    which docs/guides/own-parts.md describes. `burst_frames` caps the frames that travel together,
    and never changes a result.

    Every run starts from a copy of `policy`, and leaves that copy in the attribute `policy`.
    """

    def __init__(
        self,
        scenario: Scenario | str | os.PathLike[str],
        *,
        policy: Policy | None = None,
        optimizer: Callable[..., Any] | None = None,
        paths: Callable[[float, np.random.Generator], Paths] | None = None,
        detector: Callable[..., Any] | None = None,
        estimator: Callable[..., Any] | None = None,
        trajectories: Mapping[str, Trajectory] | None = None,
        waveform: Waveform | None = None,
        metrics: Mapping[str, Callable[[Received], np.ndarray]] | None = None,
        transmitter: type[Transmitter] = Transmitter,
        channel: type[Channel] = Channel,
        receiver: type[Receiver] = Receiver,
        controller: type[FIMController] = FIMController,
        burst_frames: int | None = None,
    ) -> None:
        self.scenario, self.policy = as_scenario(scenario), policy
        parts = Parts(
            policy=policy,
            optimizer=optimizer,
            paths=paths,
            detector=detector,
            estimator=estimator,
            trajectories=trajectories,
            waveform=waveform,
            metrics=dict(metrics) if isinstance(metrics, Mapping) else metrics or {},
            transmitter=transmitter,
            channel=channel,
            receiver=receiver,
            controller=controller,
        )
        self.setup = Setup.checked(self.scenario, parts, burst_frames)
        self._layout = self.setup.lay_out()
        keep_freed_memory()

    def run(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        overwrite: bool = False,
        progress: bool | Progress = False,
    ) -> "xr.Dataset":
        """Write the log to `path` and return it as `load` does. Without a path it stays in memory.

        `progress` is True for a bar, or a function of the frames done and the frames in all.
        """
        from linksim.logs.dataset import load

        if path is not None:
            self._write(Path(path), overwrite, progress)
            return load(path)
        with tempfile.TemporaryDirectory() as folder:
            return self.run(Path(folder) / "run.h5", progress=progress).load()

    def _write(
        self, path: Path, overwrite: bool = False, progress: bool | Progress = False
    ) -> None:
        with (
            LogWriter(path.expanduser(), self._layout, overwrite) as log,
            progress_bar(progress, "frames") as advance,
            threadpool_limits(1),
        ):

            def log_rows(rows: Rows) -> None:
                log.add_rows(rows)
                advance(log.frames_added, self.setup.clock.frame_count)

            run = Run(self.setup, log_rows, log.add_update)
            if self.policy is not None:
                self.policy = run.policy
            run.advance()


def write_log(simulation: Simulation, path: Path) -> None:
    """A run for a study, which has no use for the loaded log."""
    simulation._write(path)


def quiet_simulation(scenario: Scenario, **parts: Any) -> Simulation:
    """For a study, whose own runs or docs tell the user what the checks would warn of."""
    with collected_warnings():
        return Simulation(scenario, **parts)
