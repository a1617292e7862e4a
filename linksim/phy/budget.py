"""The link budget: SNR = transmit power − path loss − (−174 dBm/Hz + bandwidth + noise figure)."""

from dataclasses import dataclass

import numpy as np

from linksim.phy.batch import power

# kT at 290 K, rounded as link budgets do.
_THERMAL_NOISE_DBM_HZ = -174.0


@dataclass(frozen=True)
class LinkBudget:
    """`power_dbm` is that of all the transmit elements together."""

    power_dbm: float
    noise_figure_db: float
    bandwidth_hz: float

    @property
    def noise_dbm(self) -> float:
        """At each receive element."""
        return _THERMAL_NOISE_DBM_HZ + 10 * np.log10(self.bandwidth_hz) + self.noise_figure_db

    def snr_db(self, path_loss_db: np.ndarray | float) -> np.ndarray:
        """At an isotropic element, if another one sends all the power."""
        return np.subtract(self.power_dbm - self.noise_dbm, path_loss_db)


def path_loss_db(gain: np.ndarray) -> np.ndarray:
    """−10 log₁₀ Σ |g|² of gains [..., path], which leaves fading out. It is NaN without a path."""
    total = power(gain).sum(axis=-1)
    return -10 * np.log10(np.where(total > 0, total, np.nan))
