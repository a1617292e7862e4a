"""A user's detector or channel estimator, with a check of everything that it returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from linksim.errors import LinksimError
from linksim.modem.detectors import distorted, fitted_variances
from linksim.modem.estimation.estimator import ChannelEstimate
from linksim.modem.frames import DataFrames, Detection, PilotFrames
from linksim.parts import checked_array, spread, title_of

_MATRIX_ENTRIES_AT_ONCE = 2**21


@dataclass(frozen=True)
class OwnDetector:
    """Calls `function` on a few frames at a time, so that their dense matrices fit in memory."""

    function: Callable[[DataFrames], Any]

    def __call__(self, frames: DataFrames) -> Detection:
        step = max(1, _MATRIX_ENTRIES_AT_ONCE // (frames.samples[0].size * frames.data.size))
        pieces = []
        for start in range(0, len(frames), step):
            rows = slice(start, start + step)
            few = replace(
                frames,
                samples=frames.samples[rows].copy(),
                response=frames.response[rows],
                total_noise=frames.total_noise[rows],
                distortion=frames.distortion[rows],
            )
            pieces.append(self._detect(few))
        estimates, variances = zip(*pieces, strict=True)
        return Detection(
            np.concatenate(estimates), np.concatenate(variances) if frames.soft else None
        )

    def _detect(self, frames: DataFrames) -> tuple[np.ndarray, np.ndarray | None]:
        title, result = title_of("detector", self.function), self.function(frames)
        shape = len(frames), *frames.data.shape
        axes: dict[str, int | None] = dict(zip(("frame", "stream", "n"), shape, strict=True))
        paired = isinstance(result, tuple) and len(result) == 2
        estimates = checked_array(
            result[0] if paired else result, title, "estimates", axes, complex
        )
        if not paired:
            return estimates, fitted_variances(frames, estimates) if frames.soft else None
        variances = checked_array(spread(result[1], shape), title, "variances", axes)
        if variances.min() < 0:
            raise LinksimError(f"{title} returned the variance {variances.min():g}, below zero.")
        return estimates, distorted(frames, variances)


@dataclass(frozen=True)
class OwnEstimator:
    function: Callable[[PilotFrames], Any]

    def __call__(self, frames: PilotFrames) -> ChannelEstimate:
        title = title_of("estimator", self.function)
        result = self.function(replace(frames, samples=frames.samples.copy()))
        if not isinstance(result, ChannelEstimate):
            raise LinksimError(
                f"{title} must return a linksim.ChannelEstimate, not a {type(result).__name__}."
            )
        elements, streams = frames.samples.shape[1], len(frames.data)
        axes = {"frame": len(frames), "path": None, "element": elements, "stream": streams}
        matrix = checked_array(result.matrix, title, "a matrix", axes, complex)
        if not matrix.shape[1]:
            raise LinksimError(f"{title} must return at least one path, if only one of zeros.")
        shape = matrix.shape[:2]
        per_path: dict[str, int | None] = {"frame": shape[0], "path": shape[1]}
        delay, doppler_hz = (
            checked_array(spread(getattr(result, name), shape), title, name, per_path)
            for name in ("delay_samples", "doppler_hz")
        )
        error, distortion = (
            _variance(getattr(result, name), title, name, len(frames))
            for name in ("error_variance", "distortion")
        )
        pulse, room = result.pulse, "the prefix"
        if pulse is not None:
            pulse = checked_array(pulse, title, "a pulse", per_path | {"k": None}, complex)
            if not pulse.shape[2]:
                raise LinksimError(f"{title} returned a pulse of no samples.")
            room = "what the pulse leaves of the prefix"
        longest = frames.prefix - (0 if pulse is None else pulse.shape[2] - 1)
        if not np.isin(delay, np.arange(longest + 1)).all():
            raise LinksimError(
                f"{title} must return delay_samples that are whole numbers from 0 to {room}, "
                f"{longest}. A delay between two samples is several paths, or one with a pulse."
            )
        return ChannelEstimate(matrix, delay.astype(np.intp), doppler_hz, error, pulse, distortion)


def _variance(value: Any, title: str, name: str, frames: int) -> np.ndarray:
    variance = checked_array(spread(value, (frames,)), title, name, {"frame": frames})
    if variance.min() < 0:
        raise LinksimError(f"{title} returned the {name} {variance.min():g}, below zero.")
    return variance
