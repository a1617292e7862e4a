"""What was on the air before a frame's prefix, of which a late echo brings the tail."""

import numpy as np

from linksim.phy.link import Link
from linksim.randomness import Stream, complex_normal, generator
from linksim.scenario.clock import Clock
from linksim.timeline.messages import Sent


class Preceding:
    """The link sends all the time, and its simulated frames are a sample of what it sends.

    Data follow their own pilot blocks, or the last frame if the two are back to back. All else
    that came before is data that no frame simulates: Gaussian streams through the same precoder.
    """

    def __init__(self, link: Link, clock: Clock, seed: int) -> None:
        self._link, self._seed = link, seed
        self._back_to_back = clock.period == clock.frame_length
        self._last: np.ndarray | None = None

    def passed(self, sent: Sent) -> None:
        """Take note of a burst that has gone through the channel."""
        self._last = None if sent.samples is None else sent.samples[-1]

    def samples(
        self, sent: Sent, blocks: np.ndarray | None, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The last `count` samples [frame, element, n] before the data, and before the `blocks`."""
        precoder = sent.setting.precoder
        rngs = (generator(self._seed, Stream.PRECEDING, frame) for frame in sent.index.tolist())
        # They are drawn backward in time, so that a longer stretch ends with the same samples.
        streams = np.array([complex_normal(rng, (count, precoder.shape[-1]), 1) for rng in rngs])
        unsimulated = sum(
            precoder[..., stream, None] * streams[:, None, ::-1, stream]
            for stream in range(precoder.shape[-1])
        )
        assert isinstance(unsimulated, np.ndarray)
        before_data = unsimulated.copy()
        if self._link.pilots and blocks is not None:
            blocks = np.broadcast_to(blocks, (len(sent), *blocks.shape[-2:]))
            before_data = np.concatenate([unsimulated, blocks], axis=-1)[..., -count:]
        elif self._back_to_back and sent.samples is not None:
            tail = slice(-min(count, sent.samples.shape[-1]), None)
            before_data[1:, :, tail] = sent.samples[:-1, :, tail]
            if self._last is not None:
                before_data[0, :, tail] = self._last[:, tail]
        return before_data, unsimulated
