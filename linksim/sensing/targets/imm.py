"""The interacting multiple model (IMM) filter: Kalman filters for three kinds of motion.

They follow a straight course, a bend and a sharp turn side by side, and are mixed by how well each
has foretold the measurements. A state is a position, a velocity and an acceleration in the world.

The hardware's errors θ bias every target alike, so each filter is a two-stage (separate-bias) one.
It holds the state for a given θ: x ~ N(mean + sensitivity · (θ − θ̂), covariance). When the estimate
θ̂ improves, the whole past of each target is corrected with it.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from linksim.phy.batch import Batch

# These are judgements of road traffic. The acceleration's deviation under each model: none, a
# car's grip, and more than a bend of 150 m takes at 208 m/s.
_ACCELERATION_M_S2 = np.array([0.0, 10.0, 300.0])
STRAIGHT, SHARP_TURN = 0, 2
# How long an acceleration lasts.
_MANOEUVRE_S = 1.0
# The share of the time that each model holds, and how often a target draws its model anew.
_SHARES = np.array([0.6, 0.3, 0.1])
_SWITCHES_PER_S = 0.5
# The deviation of a new target's position: so wide that the soundings alone decide it.
_FIRST_DEVIATION_M = 30.0


@dataclass(frozen=True, eq=False)
class ImmFilter(Batch):
    """Arrays [target, model, ·]: `mean` [9], `sensitivity` [9, θ], `covariance` [9, 9]."""

    mean: np.ndarray
    sensitivity: np.ndarray
    covariance: np.ndarray
    probability: np.ndarray

    @classmethod
    def unknown(cls, states: np.ndarray, speed_m_s: float, errors: int) -> "ImmFilter":
        """Of new targets, for which `states` [target, 6] are a guess. θ has `errors` entries."""
        count, models = len(states), len(_SHARES)
        deviations = [(_FIRST_DEVIATION_M, speed_m_s, each) for each in _ACCELERATION_M_S2]
        covariance = np.repeat(deviations, 3, axis=1)[..., None] ** 2 * np.eye(9)
        return cls(
            mean=np.pad(states, ((0, 0), (0, 3)))[:, None].repeat(models, axis=1),
            sensitivity=np.zeros((count, models, 9, errors)),
            covariance=covariance[None].repeat(count, axis=0),
            probability=_SHARES[None].repeat(count, axis=0),
        )

    def merged(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean [target, 9], the sensitivity and the covariance over all the models."""
        mean, sensitivity, covariance = self._mixed(self.probability[:, None])
        return mean[:, 0], sensitivity[:, 0], covariance[:, 0]

    def predicted(self, by_s: float) -> "ImmFilter":
        switched = -np.expm1(-_SWITCHES_PER_S * by_s)
        transition = (1 - switched) * np.eye(len(_SHARES)) + switched * _SHARES
        flows = self.probability[:, None] * transition.T
        probability = flows.sum(axis=-1)
        mean, sensitivity, covariance = self._mixed(flows / probability[..., None])
        steps, noise = _dynamics(round(by_s, 12))
        return ImmFilter(
            mean=(steps @ mean[..., None])[..., 0],
            sensitivity=steps @ sensitivity,
            covariance=steps @ covariance @ steps.mT + noise,
            probability=probability,
        )

    def corrected(self, change: np.ndarray) -> "ImmFilter":
        """After θ̂ has changed by this much."""
        return replace(self, mean=self.mean + self.sensitivity @ change)

    def updated(
        self, around: np.ndarray, curvature: np.ndarray, slope: np.ndarray, by_errors: np.ndarray
    ) -> "ImmFilter":
        """After a measurement with the log-likelihood slope · δ − δ · curvature · δ / 2.

        δ [target, 6] is the position and velocity, less `around`. The slope is that at θ̂, and
        `by_errors` [target, 6, θ] is its derivative by θ.
        """
        curvature, slope = curvature[:, None], slope[:, None, :, None]
        offset = (self.mean[..., :6] - around[:, None])[..., None]
        innovation = slope - curvature @ offset
        spread = np.eye(6) + curvature @ self.covariance[..., :6, :6]
        gain = self.covariance[..., :6] @ np.linalg.inv(spread)
        move = gain @ innovation
        covariance = self.covariance - gain @ curvature @ self.covariance[..., :6, :]
        innovation_by_errors = by_errors[:, None] - curvature @ self.sensitivity[..., :6, :]
        fitness = (offset * (slope + innovation) + innovation * move[..., :6, :]).sum(axis=(2, 3))
        fitness = (fitness - np.linalg.slogdet(spread)[1]) / 2 + np.log(self.probability)
        probability = np.exp(fitness - fitness.max(axis=1, keepdims=True))
        return ImmFilter(
            mean=self.mean + move[..., 0],
            sensitivity=self.sensitivity + gain @ innovation_by_errors,
            covariance=(covariance + covariance.mT) / 2,
            probability=probability / probability.sum(axis=1, keepdims=True),
        )

    def _mixed(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The moments of mixtures with these weights [target, mixture, model]."""
        mean = weights @ self.mean
        apart = self.mean[:, None] - mean[:, :, None]
        sensitivity = np.einsum("tam,tmij->taij", weights, self.sensitivity)
        within = np.einsum("tam,tmij->taij", weights, self.covariance)
        return mean, sensitivity, within + (weights[..., None] * apart).mT @ apart


@lru_cache(maxsize=8)
def _dynamics(by_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The transition and the process noise [model, 9, 9] over a short step."""
    step = [[1, by_s, by_s**2 / 2], [0, 1, by_s], [0, 0, np.exp(-by_s / _MANOEUVRE_S)]]
    steps = np.array([step] * len(_SHARES))
    steps[STRAIGHT, :, 2] = 0
    # White jerk, integrated once, twice and three times.
    orders, factorials = np.array([2, 1, 0]), np.array([2, 1, 1])
    powers = orders + orders[:, None] + 1
    jerk = by_s**powers / (powers * factorials * factorials[:, None])
    noise = 2 * _ACCELERATION_M_S2[:, None, None] ** 2 / _MANOEUVRE_S * jerk
    return np.kron(steps, np.eye(3)), np.kron(noise, np.eye(3))
