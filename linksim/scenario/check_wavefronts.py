"""Warnings of where plane waves are too wrong: in the channel, or in the receiver's own model."""

from dataclasses import replace

import numpy as np

from linksim.errors import warn
from linksim.phy.batch import hermitian, power
from linksim.phy.link import Link
from linksim.phy.paths import Paths
from linksim.phy.surface import spherical_lead_m
from linksim.propagation.scatterers import ScattererScene
from linksim.scenario.build_control import start_shapes
from linksim.scenario.clock import Clock
from linksim.scenario.scenario import Scenario

# The share by which plane waves may put the rate off unremarked.
_RATE_TOLERANCE = 0.01
# The two are compared on so many frames and frequencies, but on no more of them than take this many
# operations. That is a few milliseconds for small surfaces, and about a second for the largest.
_FRAMES, _FREQUENCIES, _MOST_OPERATIONS = 48, 8, 3e7
# Sensing is doubted where plane waves leave more than this share of the weakest path's power
# unexplained. In trials the target tracker held at 0.04, and made up false targets at 0.06.
_UNEXPLAINED_SHARE = 0.02


def check_wavefronts(scenario: Scenario, link: Link, clock: Clock, scene: ScattererScene) -> None:
    """Compare both kinds of wave on a few frames, with the elements where they start."""
    rank = min(link.tx.size, link.rx.size)
    operations = link.tx.size * link.rx.size * (2 * rank + scene.ray_count)
    affordable = max(int(_MOST_OPERATIONS / operations), 1)
    frames = clock.sampled_frames(min(max(affordable // _FREQUENCIES, 3), _FRAMES))
    paths = replace(scene, spherical=True).paths(frames, clock.time_s(frames))
    paths, shapes = link.sampling.applied(paths), start_shapes(scenario, link)[None]
    shapes = shapes.repeat(len(frames), axis=0)
    if scene.spherical:
        _warn_of_sensing(scenario, link, paths, shapes)
        return
    count = min(affordable, _FREQUENCIES)
    frequencies = np.arange(count) / count
    plane, exact = (_mean_rate(link, each, shapes, frequencies) for each in (paths.plane, paths))
    if abs(plane - exact) > _RATE_TOLERANCE * exact:
        warn(
            f"Plane waves put the rate off by about {abs(plane / exact - 1):.0%} here: on "
            f"{len(frames)} frame(s) they give {plane:.3g} bit/s/Hz, and exact distances give "
            f'{exact:.3g}. Set channel.wavefront = "spherical".'
        )


def _mean_rate(link: Link, paths: Paths, shapes: np.ndarray, frequencies: np.ndarray) -> float:
    """In plain numpy, so that a check compiles no kernel."""
    steering = link.steering(paths, shapes)
    rx, tx = steering.matrices()
    response = link.usable(link.sampling.response(steering.by_column(paths), rx, tx))
    factors = response.spectra(frequencies).mT[:, :, None] / np.sqrt(link.assumed_noise)
    channels = (response.rx[:, None] * factors) @ tx.mT[:, None]
    channels = channels if link.rx.size <= link.tx.size else channels.mT
    gram = channels @ hermitian(channels)
    return float(np.linalg.slogdet(np.eye(gram.shape[-1]) + gram)[1].mean() / np.log(2))


def _warn_of_sensing(scenario: Scenario, link: Link, paths: Paths, shapes: np.ndarray) -> None:
    users = {
        "MUSIC": "angles" in scenario.metrics or scenario.control.objective == "isac",
        "the target tracker": "targets" in scenario.metrics,
        'the path tracker of control.csi = "estimated"': scenario.control.csi == "estimated",
    }
    if not any(users.values()) or not paths.present.any():
        return
    powers = power(paths.gain)
    unexplained = (powers * _unexplained_shares(link, paths, shapes)).sum(axis=1)
    weakest = powers.min(axis=1, where=paths.present, initial=np.inf)
    share = float(np.median(unexplained / weakest))
    if share > _UNEXPLAINED_SHARE:
        amount = f"{share:.0%} of" if share < 1 else f"{share:,.1f} times"
        warn(
            f"Plane waves are assumed by {' and by '.join(name for name in users if users[name])}, "
            f'but under channel.wavefront = "spherical" they leave {amount} the weakest '
            "path's power unexplained here. Do not trust the directions and places that are found, "
            "nor shapes and beams that follow them. Smaller surfaces bend the waves less."
        )


def _unexplained_shares(link: Link, paths: Paths, shapes: np.ndarray) -> np.ndarray:
    """[frame, path]: the share of its power that a path's best plane waves leave over.

    Across each surface that is the variance of the phase about its least-squares plane, while that
    is small. The direct path also loses all but its strongest mode.
    """
    fronts, (tx_shape, rx_shape) = paths.wavefronts, link.split(shapes[0])
    assert fronts is not None
    kept = np.ones(paths.gain.shape)
    for surface, shape, directions, range_m in (
        (link.rx, rx_shape, paths.arrival, fronts.arrival_range_m),
        (link.tx, tx_shape, paths.departure, fronts.departure_range_m),
    ):
        positions_m = surface.positions(shape)
        squares_m2 = (positions_m * positions_m).sum(axis=1, keepdims=True)
        lead_m = spherical_lead_m(positions_m @ directions.mT, squares_m2, range_m[:, None])
        planes = np.column_stack([np.ones(surface.size), positions_m])
        bent_m = lead_m - planes @ (np.linalg.pinv(planes) @ lead_m)
        kept *= np.exp(-(surface.wavenumber**2) * bent_m.var(axis=1))
    steering = link.steering(paths, shapes)
    if steering.direct and (shares := steering.modes()[2]) is not None:
        kept[:, 0] *= shares[:, -steering.direct.width] ** 2
    return 1 - kept
