"""What travels between the processes: bursts of consecutive frames."""

from dataclasses import dataclass

import numpy as np

from linksim.phy.batch import Batch
from linksim.phy.channel import Response
from linksim.phy.paths import Paths


@dataclass(frozen=True, eq=False)
class Setting(Batch):
    """How both ends are set: `shapes` [frame, entry], and V and U [frame, element, stream].

    A coded link also has an `mcs` [frame]. Frames that travel or are measured together have the
    same streams and MCS.
    """

    shapes: np.ndarray
    precoder: np.ndarray
    combiner: np.ndarray | None
    mcs: np.ndarray | None = None

    @property
    def format(self) -> tuple[int, int | None]:
        """The number of streams, and the MCS."""
        return self.precoder.shape[-1], None if self.mcs is None else int(self.mcs[0])


@dataclass(frozen=True, eq=False)
class Sent(Batch):
    """`labels` [frame, stream, data symbol] and prefixed `samples` [frame, element, n].

    Both are None when nothing needs a signal. A coded link also has its `payload` [frame, bit].
    `pilots` [frame, element, prefix + m] are the pilot blocks, if they are not the link's own.
    """

    index: np.ndarray
    time_s: np.ndarray
    setting: Setting
    labels: np.ndarray | None
    samples: np.ndarray | None
    payload: np.ndarray | None = None
    pilots: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Received(Batch):
    """`samples` and `pilots` are [frame, element, n], with noise and without their prefixes.

    `paths` and `response` are the truth, and `logged` is the paths as the log holds them.
    """

    sent: Sent
    paths: Paths
    logged: Paths
    response: Response
    samples: np.ndarray | None
    pilots: np.ndarray | None

    @property
    def time_s(self) -> np.ndarray:
        return self.sent.time_s

    def without_signal(self) -> "Received":
        """With no streams and no samples, so that frames of any formats can be joined."""
        sent = self.sent
        setting = Setting(sent.setting.shapes, sent.setting.precoder[..., :0], None)
        bare = Sent(sent.index, sent.time_s, setting, None, None)
        return Received(bare, self.paths, self.logged, self.response, None, None)

    @property
    def stream_response(self) -> Response:
        """The true channel from the streams to what the combiner puts out."""
        setting = self.sent.setting
        response = self.response.precoded(setting.precoder)
        return response if setting.combiner is None else response.combined(setting.combiner)
