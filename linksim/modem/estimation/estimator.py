"""The channel that a receiver estimates from its pilots, in either layout.

Each frame is estimated alone: paths are fitted to its pilots (`fit`), and then refined with its
data by expectation maximisation (`em`). docs/guides/estimation.md describes the method.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from linksim.modem.estimation.em import EStep, Refined, refined
from linksim.modem.estimation.fit import (
    SCANT,
    fitted,
    likely_delays,
    signal_space,
)
from linksim.modem.estimation.model import BlockWindow, SampleWindow
from linksim.modem.frames import Known, PilotFrames
from linksim.modem.pilots import PilotLayout
from linksim.phy.batch import groups
from linksim.phy.channel import Response, outer_products
from linksim.phy.link import Link
from linksim.phy.waveforms import add_prefix

# The first two were tuned on the cases of `python -m benchmarks pilots`, with seeds below 1000.
# The most steps of the fit to the pilots alone. The unknown data limit what embedded ones can show.
_EMBEDDED_STEPS, _BLOCK_STEPS = 2, 12
# A frame with scant pilots starts again so often, while this share of its power is unexplained.
_RESTARTS, _FAILED = 3, 0.02
# Frames are detected in groups, with room for one of these numbers of paths. A frame's room
# follows from its own count, so the other frames of a batch cannot change a bit of its result.
_ROOMS = np.array([1, 4, 6, 8, 12, 16, 24, 32])


@dataclass(frozen=True, eq=False)
class ChannelEstimate:
    """The channel from the streams to the elements, as a sum of paths.

    r[n] = Σ_p matrix_p · exp(j 2π doppler_hz_p · n / Fs) · s[n − delay_samples_p], where n = 0 is
    the first sample after the data's prefix. `matrix` is [frame, path, element, stream], and the
    next two are [frame, path] or broadcast to it. `error_variance` [frame] is what the estimate's
    error adds to the variance of each received sample. `distortion` [frame] is what the detector
    should add to the variance of each symbol, for errors that grow with the signal.

    Delays are whole. A path between two samples has a `pulse` [frame, path, k], and then stands for
    copies of itself that come k = 0, 1, … samples later, with those weights.
    """

    matrix: np.ndarray
    delay_samples: np.ndarray
    doppler_hz: np.ndarray | float = 0.0
    error_variance: np.ndarray | float = 0.0
    pulse: np.ndarray | None = None
    distortion: np.ndarray | float = 0.0

    def responses(self, link: Link) -> Known:
        """Groups of frames with about as many paths, each with its channel for the detector."""
        frames, paths = self.matrix.shape[:2]
        present = np.asarray(self.matrix.any(axis=(2, 3)))
        first_tap = np.broadcast_to(self.delay_samples, (frames, paths)) * present
        weights = present[..., None] * (1 if self.pulse is None else self.pulse) + 0j
        doppler = np.broadcast_to(self.doppler_hz, (frames, paths)) * present
        counts = (present * np.arange(1, paths + 1)).max(axis=1)
        rooms = np.maximum(_ROOMS[_ROOMS[:-1].searchsorted(counts)], counts)
        known: Known = []
        for room, rows in groups(rooms):
            response = _as_response(
                matrix=_with_room(self.matrix[rows].swapaxes(2, 3), room),
                first_tap=_with_room(first_tap[rows], room),
                weights=_with_room(weights[rows], room),
                doppler=_with_room(doppler[rows], room) / link.sampling.rate_hz,
            )
            known.append((rows, response))
        return known


def _with_room(values: np.ndarray, room: int) -> np.ndarray:
    """Values [frame, path, ...] cut or continued with zeros to so many paths."""
    result = np.zeros((len(values), room, *values.shape[2:]), values.dtype)
    result[:, : values.shape[1]] = values[:, :room]
    return result


def _as_response(
    matrix: np.ndarray, first_tap: np.ndarray, weights: np.ndarray, doppler: np.ndarray
) -> Response:
    """Paths with free matrices [frame, path, input, output], as one plain path for each input."""
    frames, paths, inputs, outputs = matrix.shape
    return Response(
        rx=matrix.reshape(frames, -1, outputs).swapaxes(1, 2),
        tx=np.tile(np.eye(inputs, dtype=complex), (frames, 1, paths)),
        first_tap=first_tap.repeat(inputs, axis=1),
        weights=weights.repeat(inputs, axis=1),
        doppler=doppler.repeat(inputs, axis=1),
    )


def estimate_channel(frames: PilotFrames) -> ChannelEstimate:
    """Fit paths to each frame's pilots, and then to its data as well."""
    link, streams, samples = frames.link, len(frames.data), frames.samples
    if frames.block_samples is not None:
        gap = np.zeros((*samples.shape[:2], link.prefix))
        samples = np.concatenate([frames.block_samples, gap, samples], axis=-1)
    window, block_window = _windows(link)
    e_step = _e_step(window, frames.layout, tuple(frames.constellation.tolist()))
    shape = len(frames), window.most_paths(streams)
    matrix = np.zeros((*shape, samples.shape[1], streams), complex)
    first_tap, doppler = np.zeros(shape, np.intp), np.zeros(shape)
    pulse = np.zeros((*shape, link.sampling.filter_taps))
    noise, distortion = np.empty((2, len(frames)))
    for f, heard in enumerate(np.nan_to_num(samples)):
        basis = signal_space(heard, frames.noise, streams)
        received = basis.conj().T @ heard
        if block_window is None:
            model, disturbance, _ = _from_embedded(e_step, received)
        else:
            model, disturbance, _ = _from_blocks(e_step, block_window, received, frames.precoder[f])
        own, paths = (f, model.delay.argsort().argsort()), model.paths  # Earliest first.
        matrix[own], pulse[own] = basis @ paths.matrix.swapaxes(1, 2), paths.weights.real
        first_tap[own], doppler[own] = paths.first_tap, paths.doppler
        noise[f], distortion[f] = disturbance
    doppler_hz = doppler * frames.sample_rate_hz
    return ChannelEstimate(matrix, first_tap, doppler_hz, noise - frames.noise, pulse, distortion)


@lru_cache(maxsize=8)
def _windows(link: Link) -> tuple[SampleWindow, BlockWindow | None]:
    """Of all that a frame's estimate draws on, and of its pilot blocks if it has any."""
    size, blocks = link.waveform.size, link.pilots
    if blocks is None:
        return SampleWindow(link, 0, size), None
    window = SampleWindow(link, blocks.start, size, gap=range(-link.prefix, 0))
    return window, BlockWindow.of(link, blocks)


@lru_cache(maxsize=64)
def _e_step(window: SampleWindow, layout: PilotLayout, points: tuple[complex, ...]) -> EStep:
    """Kept from call to call, for the tables that it holds."""
    return EStep(window, layout, np.array(points))


def _from_embedded(e_step: EStep, received: np.ndarray) -> Refined:
    """The paths of a frame with embedded pilots.

    The fit starts from the earliest delay, where a path nearly always is. The data alone cannot
    tell if all delays are off by the same amount, and very few pilots may not correct that. A frame
    that stays unexplained then starts again, from the delays that the pilots favour.
    """
    window, link = e_step.window, e_step.window.link
    sent = add_prefix(link.waveform.modulate(e_step.layout.pilots), link.prefix_phases)
    known = window.known(received, sent)

    def attempt(delay: float) -> Refined:
        start = window.model(np.full(1, float(delay)), np.zeros(1), len(sent), len(received))
        model, left = fitted(window, known, _EMBEDDED_STEPS, start)
        return refined(e_step, known, model, left)

    best = attempt(0)
    failure = max(3 * link.assumed_noise, _FAILED * known.mean_power)
    if known.energy.sum() < SCANT and best.level > failure:
        for delay in likely_delays(window, known)[: min(_RESTARTS, int(window.longest_delay))]:
            best = min(best, attempt(delay), key=lambda found: found.level)
            if best.level <= failure:
                break
    return best


def _from_blocks(
    e_step: EStep, block_window: BlockWindow, received: np.ndarray, precoder: np.ndarray
) -> Refined:
    """The same for pilot blocks, which every element sends without the precoder.

    Paths are fitted between the elements once. What the blocks sent outside the precoder's span is
    then taken out of the samples, and the rest is treated as pilots of the streams.
    """
    window, link, blocks = e_step.window, e_step.window.link, e_step.window.link.pilots
    assert blocks is not None
    heard = received[:, : blocks.size]
    wide, left = fitted(block_window, block_window.known(heard, blocks.samples), _BLOCK_STEPS)
    inside = np.linalg.pinv(precoder) @ blocks.samples
    heard[...] = block_window.residual(wide.paths, heard, blocks.samples - precoder @ inside)
    silence = np.zeros((len(inside), link.prefix + link.waveform.size))
    known = window.known(received, np.concatenate([inside, silence], axis=1))
    most = window.most_paths(len(inside))
    model = window.model(wide.delay[:most], wide.paths.doppler[:most], len(inside), len(received))
    return refined(e_step, known, model.with_matrix(precoder.T @ wide.paths.matrix[:most]), left)


def error_db(estimate: Response, truth: Response, size: int) -> np.ndarray:
    """‖estimate − truth‖² / ‖truth‖² over the taps and samples of each frame."""
    energies = np.zeros((2, len(truth)))
    parts = [
        (each.taps(), each.phasors(size).swapaxes(1, 2), outer_products(each.rx, each.tx))
        for each in (estimate, truth)
    ]
    for tap in np.union1d(*(np.flatnonzero(taps.any(axis=(0, 1))) for taps, _, _ in parts)):
        guess, real = (
            phasors @ (taps[..., tap : tap + 1].sum(axis=-1, keepdims=True) * products)
            for taps, phasors, products in parts
        )
        for total, values in zip(energies, (guess - real, real), strict=True):
            flat = values.reshape(len(truth), -1)
            total += np.vecdot(flat, flat).real
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(energies[1] > 0, 10 * np.log10(energies[0] / energies[1]), np.nan)
