"""Association: the maximum a posteriori fit of all the targets to a few soundings.

Gauss–Newton minimises ‖soundings − echoes(x)‖² + (x − forecast)ᵀ Π (x − forecast) / 2 over the
positions and velocities x, where Π is the prior precision. Each echo thereby goes to the target
that foretold it, with no list of detections in between.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from linksim.phy.batch import Batch
from linksim.sensing.targets.echo_model import Echoes, EchoModel, Soundings
from linksim.sensing.targets.imm import SHARP_TURN, ImmFilter
from linksim.sensing.targets.information import Information

# These were tuned on the scenes of benchmarks/targets.py, with other seeds.
_MOST_STEPS = 12
# A step turns a target's direction by no more than this, over which the model is nearly linear.
_LONGEST_STEP_RAD = 0.15
# The shares of a step that are tried in turn, until one lowers the cost.
_BACKTRACKING = (1, 0.3, 0.1)
# A forecast's covariance is widened up to this many times, so that the fit can leave a wrong one.
_LOOSER = 3
# A step that would lower the cost by less than this for each target is left to the filter.
_SETTLED = 6.0
# The errors that a new target competes with, as deviations: a carrier offset of 0.1 ppm in
# m/s, and in radians 0.02 wavelengths of misplacement, or as much of an element's phase or gain.
_PLAUSIBLE_OFFSET_M_S, _PLAUSIBLE_RAD = 30.0, 0.125


@dataclass(frozen=True, eq=False)
class Targets(Batch):
    """What is remembered of each target. `delay` is an index into `EchoModel.delays_s`.

    `power` is that of its echo, and `updates` counts how often it was heard.
    """

    id: np.ndarray
    motion: ImmFilter
    delay: np.ndarray
    power: np.ndarray
    updates: np.ndarray


@dataclass(frozen=True, eq=False)
class TargetFit:
    """Targets' echoes in a few soundings, under the prior N(`forecast`, `prior_precision`⁻¹).

    The prior's arrays are [target, 6] and [target, 6, 6].
    """

    model: EchoModel
    soundings: Soundings
    targets: Targets
    echoes: Echoes
    forecast: np.ndarray
    prior_precision: np.ndarray

    @cached_property
    def cost(self) -> float:
        """The negative log-posterior."""
        offset = self.forecast - self.echoes.states
        prior = (offset * self._prior_gradient).sum() + (self._known[1] ** 2).sum()
        return self.echoes.solution.misfit + float(prior) / 2

    @cached_property
    def tap_energy(self) -> np.ndarray:
        """[tap]: the energy that the echoes leave over."""
        return self.model.tap_energy(self.echoes.solution.residual)

    @cached_property
    def excess(self) -> np.ndarray:
        """[tap]: how much of that energy is more than noise would leave."""
        return self.soundings.above_noise(self.tap_energy)

    @cached_property
    def noise(self) -> np.ndarray:
        """[path]: the variance that each echo meets, where thermal noise has 1.

        What is left on an echo's taps is a missing echo or an error of the model. Either is alike
        in all the frames, and so is averaged over the pairs of elements alone.
        """
        shares = (self.model.responses[self.echoes.delays] ** 2).mean(axis=0)
        return 1 + shares @ self.excess / (self.model.link.rx.size * self.model.link.tx.size)

    @cached_property
    def _information(self) -> Information:
        return Information(self.model, self.soundings, self.echoes, self.noise)

    def likelihood(self) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood's curvature and slope in the hardware's errors, then the states."""
        curvature, slope = self._information.with_elements()
        states = slice(len(slope) - self.forecast.size, None)
        curvature[states, states], slope[states] = self._state_likelihood
        return curvature, slope

    @cached_property
    def blamed_on_hardware(self) -> float:
        """By how much plausible errors of the hardware could lower the cost, to first order."""
        information = Information(self.model, self.soundings, self.echoes, np.ones_like(self.noise))
        curvature, slope = information.with_elements(gains=True)
        size = len(slope) - self.forecast.size
        deviations = np.append(_PLAUSIBLE_OFFSET_M_S, np.full(size - 1, _PLAUSIBLE_RAD))
        curvature += block_diag(np.diag(deviations**-2), *self.prior_precision)
        slope[size:] += self._prior_gradient.ravel()
        held = slope[size:] @ np.linalg.solve(curvature[size:, size:], slope[size:])
        return float(slope @ np.linalg.solve(curvature, slope) - held) / 2

    def step(self) -> tuple[np.ndarray, float]:
        """The Gauss–Newton step [target, 6], and by how much it should lower the cost."""
        curvature, slope = self._state_likelihood
        gradient = slope + self._prior_gradient.ravel()
        step = np.linalg.solve(curvature + block_diag(*self.prior_precision), gradient)
        return step.reshape(-1, 6), float(self.noise[1:].repeat(6) @ (step * gradient)) / 2

    def of(self, echoes: Echoes) -> "TargetFit":
        """The same targets with other echoes."""
        return TargetFit(
            self.model, self.soundings, self.targets, echoes, self.forecast, self.prior_precision
        )

    @cached_property
    def _state_likelihood(self) -> tuple[np.ndarray, np.ndarray]:
        curvature, slope = self._information.curvature[1:, 1:], self._information.slope[1:]
        rows, offsets = self._known
        if not rows.size:
            return curvature, slope
        return curvature + block_diag(*(rows.mT @ rows)), slope + (offsets[:, None] @ rows).ravel()

    @cached_property
    def _known(self) -> tuple[np.ndarray, np.ndarray]:
        """The measurements beside the echoes' phases: known angles, and monostatic ranges."""
        rows, offsets = self.model.known_angles(self.soundings, self.echoes)
        if not self.model.link.monostatic:
            return rows, offsets
        length_rows, length_offsets = self.model.known_lengths(self.echoes)
        return np.hstack([rows, length_rows]), np.hstack([offsets, length_offsets])

    @property
    def _prior_gradient(self) -> np.ndarray:
        return (self.prior_precision @ (self.forecast - self.echoes.states)[..., None])[..., 0]


def fit_targets(
    model: EchoModel, soundings: Soundings, targets: Targets, states: np.ndarray, delays: np.ndarray
) -> TargetFit:
    """Gauss–Newton on all the targets together, from `states` and `delays` [frame, path].

    The prior is the loosest of the models of motion, so that a sudden turn is followed at once.
    """
    precision = np.linalg.inv(targets.motion.covariance[:, SHARP_TURN, :6, :6])
    precision /= np.minimum(targets.updates + 1, _LOOSER)[:, None, None]
    echoes = model.with_best_delays(soundings, model.fit(soundings, states, delays))
    fit = TargetFit(model, soundings, targets, echoes, targets.motion.merged()[0][:, :6], precision)
    if not len(targets):
        return fit
    for _ in range(_MOST_STEPS):
        step, promised = fit.step()
        if promised < _SETTLED * len(targets) + 2 * (fit.noise.max() - 1):
            break
        nearest_m = fit.echoes.seen.distance_m[0, 1:].min(axis=-1)
        angle = np.linalg.norm(step[:, :3], axis=1) / nearest_m
        step = step / np.maximum(angle / _LONGEST_STEP_RAD, 1)[:, None]
        for share in _BACKTRACKING:
            echoes = model.fit(soundings, fit.echoes.states + share * step, fit.echoes.delays)
            if fit.of(echoes).cost < fit.cost:
                fit = fit.of(model.with_best_delays(soundings, echoes))
                break
        else:
            break
    return fit
