"""A multi-target tracker on received soundings alone: associate, delete, initiate and update.

The targets follow an IMM filter each. The hardware's errors are estimated along with them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from linksim.phy.batch import Batch, power
from linksim.phy.link import Link
from linksim.sensing.grid import SearchRange
from linksim.sensing.targets.calibration import Calibration
from linksim.sensing.targets.detection import strongest_peak
from linksim.sensing.targets.echo_model import EchoModel, Ends, Soundings
from linksim.sensing.targets.fit import TargetFit, Targets, fit_targets
from linksim.sensing.targets.imm import ImmFilter
from linksim.sensing.targets.management import (
    UPDATES_TO_CONFIRM,
    Initiator,
    deleted,
    noise_evidence,
)
from linksim.sensing.targets.update import updated

# Constants with no other origin were tuned on the scenes of benchmarks/targets.py.
# Room for trying out new targets while all the wanted ones are followed.
_SPARE_PLACES = 2
# Even in a still scene a new target may move this fast, so that noise does not pin its velocity.
_LEAST_SPEED_M_S = 10.0
# White noise that comes with the signal, as a share of its power: what is assumed at first, which
# is about what TR 38.803's phase noise gives at 28 GHz, and the most that is believed.
_FIRST_SELF_NOISE, _MOST_SELF_NOISE = 0.003, 0.02
# The median tap shows such noise when it is this many of one tap's deviations above the rest.
_SELF_NOISE_SIGMAS = 1.5
# The most updates without a search, after searches that left an echo unexplained. An echo that has
# grown by this factor ends the rest.
_LONGEST_REST, _GROWN = 7, 2.0
# Doubtful targets are sought anew this many updates after a birth, and then at the last interval.
_RESTARTS = (3, 7, 15, 32)
# A target is shown only while the deviation of its position is less than this: half of the 5 m
# beyond which it would count as false.
_MOST_DEVIATION_M = 2.5
# An echo has ended when the last frame holds less than this share of its mean evidence, less this
# margin for noise.
_ENDED_SHARE, _ENDED_MARGIN = 0.02, 2.0
# Where places are short, a target that is shown gives way only to one this many times as strong.
_HYSTERESIS = 2.0


@dataclass(frozen=True, eq=False)
class TargetEstimates(Batch):
    """Arrays [target], strongest first. A `state` is [position, velocity or acceleration, 3]."""

    id: np.ndarray
    state: np.ndarray
    delay_s: np.ndarray


class TargetTracker:
    """Follows up to `most` targets, of speeds up to about `speed_m_s`."""

    def __init__(self, link: Link, search: SearchRange, most: int, speed_m_s: float) -> None:
        self._model, self._most = EchoModel(link, search), most
        self._initiator = Initiator(most + _SPARE_PLACES, max(speed_m_s, _LEAST_SPEED_M_S))
        self.calibration = Calibration.unknown(link, _FIRST_SELF_NOISE)
        motion = ImmFilter.unknown(np.zeros((0, 6)), speed_m_s, len(self.calibration.errors))
        self._shown = none = np.zeros(0, int)
        self._targets = Targets(id=none, motion=motion, delay=none, power=none, updates=none)
        self._time_s = 0.0
        self._next_id = self._since_birth = self._direct_delay = 0
        # After a search in vain: the energy that was left, and for how many updates to rest.
        self._left_over = 0.0
        self._rest = self._rested = 0

    def update(
        self, time_s: np.ndarray, shapes: np.ndarray, ends: Ends, received: np.ndarray
    ) -> TargetEstimates:
        """Take in a few evenly spaced soundings, and return the targets at their mean time."""
        now_s = float(time_s.mean())
        self._predict(now_s)
        prepared = partial(self._model.prepared, time_s - now_s, shapes, ends, received)
        fit = deleted(self._associated(prepared(self.calibration), self._targets))
        self._since_birth += 1
        if self._restarting and self.calibration.misplaced:
            fit = self._or_with_ideal_elements(fit, prepared)
        fit = self._initiated(fit)
        self._update(fit)
        return self._estimates(fit)

    def _predict(self, now_s: float) -> None:
        by_s, self._time_s = now_s - self._time_s, now_s
        self.calibration = self.calibration.predicted(by_s)
        self._targets = replace(self._targets, motion=self._targets.motion.predicted(by_s))

    @property
    def _restarting(self) -> bool:
        return self._since_birth in _RESTARTS or self._since_birth % _RESTARTS[-1] == 0

    def _associated(self, soundings: Soundings, targets: Targets) -> TargetFit:
        delays = np.tile(np.append(self._direct_delay, targets.delay), (len(soundings), 1))
        states = targets.motion.merged()[0][:, :6]
        return fit_targets(self._model, soundings, targets, states, delays)

    def _or_with_ideal_elements(
        self, fit: TargetFit, prepared: Callable[[Calibration], Soundings]
    ) -> TargetFit:
        """Test the calibration against its rival, that a target is misplaced and no element is.

        A calibration that has explained away a target's error also hides it from re-acquisition.
        """
        ideal = self.calibration.without_misplacement()
        motion = fit.targets.motion.corrected(ideal.errors - self.calibration.errors)
        start = self._associated(prepared(ideal), replace(fit.targets, motion=motion))
        rival = self._initiator.relocated(start)
        if rival is start or rival.cost > fit.cost:
            return fit
        self.calibration = ideal
        return rival

    def _initiated(self, fit: TargetFit) -> TargetFit:
        """Explain what is left over, unless that was lately tried in vain."""
        self._rested += 1
        if not self._resting(fit):
            fit, peak = self._initiator.completed(fit)
            self._left_over, self._rested = peak.energy if peak else 0.0, 0
            self._rest = min(2 * self._rest + 1, _LONGEST_REST) if peak else 0
        if self._restarting:
            fit = self._initiator.restarted(fit)
        if (fit.targets.id < 0).any() and self._since_birth >= _RESTARTS[0]:
            self._since_birth = 0
        return fit

    def _resting(self, fit: TargetFit) -> bool:
        if self._rested > self._rest:
            return False
        peak = strongest_peak(self._model, fit.echoes.solution.residual)
        return peak is not None and peak.energy < _GROWN * self._left_over

    def _update(self, fit: TargetFit) -> None:
        targets, solution = fit.targets, fit.echoes.solution
        motion, calibration = updated(fit, self.calibration)
        self.calibration = replace(calibration, self_noise=_self_noise(fit))
        heard = solution.evidence[:, 1:].sum(axis=0) > noise_evidence(len(fit.soundings))
        newborn = targets.id < 0
        self._targets = Targets(
            id=np.where(newborn, self._next_id + newborn.cumsum() - 1, targets.id),
            motion=motion,
            delay=fit.echoes.delays[-1, 1:],
            power=np.where(heard, power(solution.gains[:, 1:]).mean(axis=0), targets.power),
            updates=targets.updates + heard,
        )
        self._next_id += int(newborn.sum())
        self._direct_delay = int(fit.echoes.delays[-1, 0])

    def _estimates(self, fit: TargetFit) -> TargetEstimates:
        """The targets that are sure enough to be shown."""
        targets, evidence = self._targets, fit.echoes.solution.evidence[:, 1:]
        mean, sensitivity, covariance = targets.motion.merged()
        rows = sensitivity[:, :3].reshape(-1, sensitivity.shape[-1])
        by_errors = (rows.T * np.linalg.solve(self.calibration.precision, rows.T)).sum(axis=0)
        variance = covariance.diagonal(axis1=1, axis2=2)[:, :3] + by_errors.reshape(-1, 3)
        sure = variance.sum(axis=1) < _MOST_DEVIATION_M**2
        # A lone newborn that leaves nothing unexplained need not wait to be confirmed.
        plain = (fit.targets.id < 0).sum() == 1 and not self._rest
        sure &= (targets.updates >= UPDATES_TO_CONFIRM) | plain
        # An echo that has ended within these frames dies at the next update, but is gone already.
        sure &= evidence[-1] > _ENDED_SHARE * evidence.mean(axis=0) - _ENDED_MARGIN
        strength = targets.power * np.where(np.isin(targets.id, self._shown), _HYSTERESIS, 1)
        order = np.argsort(-strength, kind="stable")
        shown = order[sure[order]][: self._most]
        self._shown, delay_s = targets.id[shown], self._model.delays_s[targets.delay]
        return TargetEstimates(targets.id, mean.reshape(-1, 3, 3), delay_s)[shown]


def _self_noise(fit: TargetFit) -> float:
    """What the fit leaves on the median tap beyond thermal noise, as a share of the power."""
    soundings, taps = fit.soundings, len(fit.tap_energy)
    cells = soundings.values.size / taps
    extra = float(np.median(fit.tap_energy)) - soundings.thermal * cells
    if extra <= _SELF_NOISE_SIGMAS * cells**0.5:
        return 0.0
    return min(extra * taps / soundings.energy, _MOST_SELF_NOISE)
