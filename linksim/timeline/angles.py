"""The metric "angles": MUSIC's estimates of each frame, and how far off they are."""

import numpy as np

from linksim.phy.link import Link
from linksim.phy.surface import angles_deg
from linksim.scenario.build_link import make_grid
from linksim.scenario.scenario import Scenario
from linksim.sensing import music
from linksim.sensing.scoring import arrival_bound_deg, assigned_errors_deg
from linksim.timeline.messages import Received
from linksim.timeline.reporting import Rows


class AngleMeter:
    """MUSIC on the samples before the combiner, scored against the truth afterwards."""

    def __init__(self, scenario: Scenario, link: Link, width: int) -> None:
        self._link, self._keys, self._width = link, scenario.sensing, width
        self._grid = make_grid(scenario, link.rx)
        self._averager = music.CovarianceAverager(link.rx, scenario.sensing.window_frames)

    def measure(self, frames: Received) -> Rows:
        link, paths, given = self._link, frames.logged, self._keys.sources
        assert frames.samples is not None
        shapes = link.split(frames.sent.setting.shapes)[1]
        covariances, averaged = self._averager.average(music.covariance(frames.samples), shapes)
        snapshots, present = averaged * link.waveform.size, paths.present
        counts = present.sum(axis=1) if isinstance(given, str) else np.full(len(frames), given)
        sources = None if given == "estimate" else counts
        found, aliased = music.estimate(
            self._grid, covariances, shapes, snapshots, sources, self._width
        )
        azimuth_deg, zenith_deg = angles_deg(found)
        kept = frames.sent.index % self._keys.snapshot_every == 0
        return {
            "music_azimuth_deg": azimuth_deg,
            "music_zenith_deg": zenith_deg,
            "music_source_count": np.isfinite(zenith_deg).sum(axis=1),
            "music_error_deg": assigned_errors_deg(paths.arrival, present, found),
            "music_mirrored": music.mirrored(self._grid, shapes),
            "music_aliased": aliased,
            "aoa_bound_deg": self._bound(frames, shapes),
            "snapshot_frame": frames.sent.index[kept],
            "rx_covariance_re": covariances[kept].real,
            "rx_covariance_im": covariances[kept].imag,
        }

    def _bound(self, frames: Received, shapes: np.ndarray) -> np.ndarray:
        """The Cramér–Rao bound from one frame. It is NaN for clusters, which are not points.

        It is that of plane waves, which MUSIC assumes.
        """
        link, paths = self._link, frames.paths
        bound = np.full(frames.logged.gain.shape, np.nan)
        if paths.gain.shape != bound.shape:
            return bound
        setting, response = frames.sent.setting, frames.response
        if paths.wavefronts is not None:
            response = link.response(paths.plane, setting.shapes)
        response = response.precoded(setting.precoder)
        noise, size, searched = link.assumed_noise, link.waveform.size, self._grid.search.searched
        return arrival_bound_deg(link.rx, shapes, paths.arrival, response, noise, size, searched)
