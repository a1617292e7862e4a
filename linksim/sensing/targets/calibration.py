"""Self-calibration: the hardware's errors as nuisance parameters that all echoes share.

The vector θ holds the carrier offset, and then each element's misplacement along its surface's
three axes, transmit elements first. The offset is in m/s, as the growth of a path's length that
would shift the carrier alike. The misplacements are in radians: metres times the wavenumber.

The soundings' information on θ is summed over the updates, as the log-likelihood η·θ − θ·Λθ / 2.
The misplacements have the prior N(0, σ²), whose σ is itself learnt from η (empirical Bayes, by the
method of moments). So ideal hardware is seldom corrected. A misplaced target can mislead σ, which
is why the tracker also tries the rival belief that no element is out of place.
"""

from dataclasses import dataclass, replace

import numpy as np

from linksim.phy.link import Link
from linksim.phy.surface import SPEED_OF_LIGHT_M_S

# The prior deviation of the carrier offset: 0.2 ppm, twice what a 5G terminal is allowed.
_OFFSET_M_S = 0.2e-6 * SPEED_OF_LIGHT_M_S
# Where both ends share one oscillator, it is as good as none.
_NO_OFFSET_M_S = 1e-6
# The range of σ in radians: from as good as none to 0.03 wavelengths, where the linear model ends.
_LEAST_DEVIATION_RAD, _MOST_DEVIATION_RAD = 1e-6, 2 * np.pi * 0.03
# Misplacement is believed when the score test stands this many deviations above its mean. Noise
# reaches that less than once in 10⁴ times, even if one direction of θ has all the information.
_SCORE_SIGMAS = 10.0
# Information fades with this time constant, so that a drift is followed and what a misplaced target
# taught is unlearnt. A judgement.
_MEMORY_S = 0.03
# The weight of one update in the running mean of the phase noise. A judgement.
_PHASE_NOISE_WEIGHT = 0.25


@dataclass(frozen=True, eq=False)
class Calibration:
    """What is known of the hardware.

    `errors` is the estimate of θ, `curvature` is Λ, `slope` is η and `deviation_rad` is σ.
    `phase_variance` is that of the phase which all the echoes of one sounding share, in rad².
    `self_noise` is the white noise that the signal brings with it, as a share of its power.
    `offset_prior_m_s` is the carrier offset's deviation before any sounding.
    """

    errors: np.ndarray
    curvature: np.ndarray
    slope: np.ndarray
    deviation_rad: float
    phase_variance: float
    self_noise: float
    offset_prior_m_s: float

    @classmethod
    def unknown(cls, link: Link, self_noise: float) -> "Calibration":
        size = 1 + 3 * link.elements
        return cls(
            errors=np.zeros(size),
            curvature=np.zeros((size, size)),
            slope=np.zeros(size),
            deviation_rad=_LEAST_DEVIATION_RAD,
            phase_variance=0.0,
            self_noise=self_noise,
            offset_prior_m_s=_NO_OFFSET_M_S if link.monostatic else _OFFSET_M_S,
        )

    @property
    def offset_m_s(self) -> float:
        return float(self.errors[0])

    @property
    def misplacement_rad(self) -> np.ndarray:
        """[element, axis]."""
        return self.errors[1:].reshape(-1, 3)

    @property
    def misplaced(self) -> bool:
        """Whether the elements are believed to be out of place at all."""
        return self.deviation_rad > _LEAST_DEVIATION_RAD

    @property
    def precision(self) -> np.ndarray:
        """The inverse covariance of θ."""
        deviations = np.full(len(self.errors), self.deviation_rad)
        deviations[0] = self.offset_prior_m_s
        return self.curvature + np.diag(deviations**-2)

    def without_misplacement(self) -> "Calibration":
        """The rival belief that the elements are where they should be, with nothing learnt yet."""
        errors = np.zeros_like(self.errors)
        errors[0] = self.errors[0]
        return replace(
            self,
            errors=errors,
            curvature=np.zeros_like(self.curvature),
            slope=np.zeros_like(self.slope),
            deviation_rad=_LEAST_DEVIATION_RAD,
        )

    def predicted(self, by_s: float) -> "Calibration":
        fading = np.exp(-by_s / _MEMORY_S)
        return replace(self, curvature=fading * self.curvature, slope=fading * self.slope)

    def updated(self, curvature: np.ndarray, slope: np.ndarray) -> "Calibration":
        """After a measurement with this curvature and slope of the log-likelihood at `errors`."""
        slope = self.slope + slope + curvature @ self.errors
        curvature = self.curvature + (curvature + curvature.T) / 2
        after = replace(
            self,
            curvature=curvature,
            slope=slope,
            deviation_rad=_learnt_deviation_rad(curvature, slope, self.offset_prior_m_s),
        )
        return replace(after, errors=np.linalg.solve(after.precision, slope))

    def with_phase_variance(self, seen: float) -> "Calibration":
        mean = self.phase_variance + _PHASE_NOISE_WEIGHT * (seen - self.phase_variance)
        return replace(self, phase_variance=mean)


def _learnt_deviation_rad(curvature: np.ndarray, slope: np.ndarray, offset_m_s: float) -> float:
    """σ from E|η|² = tr Λ + σ² ‖Λ‖², with the carrier offset integrated out.

    This leans on what the soundings show best. The likeliest σ would also follow what they hardly
    show, where two echoes that are taken for one can pass for a large misplacement.
    """
    share = curvature[1:, 0] / (curvature[0, 0] + offset_m_s**-2)
    curvature = curvature[1:, 1:] - np.outer(share, curvature[0, 1:])
    slope = slope[1:] - share * slope[0]
    surplus, norm = slope @ slope - np.trace(curvature), np.linalg.norm(curvature)
    if surplus <= _SCORE_SIGMAS * np.sqrt(2) * norm:
        return _LEAST_DEVIATION_RAD
    return float(np.clip(np.sqrt(surplus) / norm, _LEAST_DEVIATION_RAD, _MOST_DEVIATION_RAD))
