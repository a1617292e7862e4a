"""Track management: targets are deleted, initiated and re-acquired by likelihood-ratio tests.

The **evidence** for a target is by how much the misfit, in units of the noise, would grow without
it. A target needs more than noise could give it. A new one must also explain more than plausible
errors of the hardware could.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from linksim.phy.surface import separation_deg
from linksim.sensing.targets.detection import Peak, beside, places, strongest_peak
from linksim.sensing.targets.echo_model import sight
from linksim.sensing.targets.fit import TargetFit, Targets, fit_targets
from linksim.sensing.targets.imm import SHARP_TURN, STRAIGHT, ImmFilter

# Constants with no other origin were tuned on the scenes of benchmarks/targets.py.
# A target is confirmed once it has been heard in this many updates.
UPDATES_TO_CONFIRM = 2
# Before this many updates, a target's course says little about whether it is real.
_YOUNG = 8
# Noise gives an absent echo an evidence of one a frame. Deletion allows this many deviations more.
_DELETION_SIGMAS = 4.0
# A search among some e²⁵ places and speeds finds one with this much more.
_SEARCH_EVIDENCE = 25.0
# A new target with less than this share of the energy around its tap must explain more than errors
# of the hardware could, with this margin for what their linear model leaves out.
_MOST_BLAMED, _BLAME_MARGIN = 0.1, 1.1
# A target is hidden by another while less than this share of its echo can be told from the other's.
_HIDDEN_SHARE = 0.05
# An echo reaches the taps where its response has at least this amplitude.
_ON_TAP = 0.2
# A peak may be what a misplaced target leaves, if it has less than this share of that one's energy.
_LEFT_BEHIND = 0.5
# Two directions are the same place within this angle.
_SAME_PLACE_DEG = 3.0
# A lesser gain in fit is noise, and following it would hop between equal ambiguities.
_BETTER = 40.0
# A birth tries up to this many places, while neighbours raise the variance of the new echo's gain
# by more than this factor.
_PLACES_TRIED, _MUCH_HIDDEN = 3, 1.5
# A rival place is tried if it has this share of the best one's merit, or the second share where the
# fit leaves no more than noise on every tap.
_RIVAL_SHARE, _CLOSE_RIVAL_SHARE = 0.9, 0.99
# A course is straight when the filter's model for that has this probability.
_SURELY_STRAIGHT = 0.9
# A ridge on the first velocity, for places near the line of sight, whose length hardly changes.
_VELOCITY_RIDGE = 0.05
# Factors on the merit of an unlikely place. The mild one only settles ties. At a birth, places
# outside the search range get the harsh one, and re-acquisition can still move a target there.
_HANDICAP, _OUTSIDE_AT_BIRTH = 0.98, 0.7


def noise_evidence(frames: int) -> float:
    """More evidence than noise gives an echo that is not there."""
    return frames + _DELETION_SIGMAS * (frames**0.5 + 1)


def deleted(fit: TargetFit) -> TargetFit:
    """The fit without the targets that the soundings do not need, which go newest first.

    One that passes another path cannot be told from it for a while, and coasts meanwhile.
    """
    least = noise_evidence(len(fit.soundings))
    while len(fit.targets):
        targets, solution = fit.targets, fit.echoes.solution
        expected = targets.power * (1 / solution.variance[:, 1:]).sum(axis=0)
        alone = targets.power * solution.residual.size
        hidden = (targets.updates > 2 * UPDATES_TO_CONFIRM) & (expected < _HIDDEN_SHARE * alone)
        dead = np.flatnonzero((_evidence(fit) < least) & ~hidden)
        if not len(dead):
            break
        fit = _refitted_without(fit, dead[targets.updates[dead].argmin()])
    return fit


@dataclass
class Initiator:
    """Adds targets to a fit, and moves misplaced ones, until it explains the soundings.

    It keeps to `most` targets, whose speeds are up to about `speed_m_s`.
    """

    most: int
    speed_m_s: float
    _trials: int = 0

    def completed(self, fit: TargetFit) -> tuple[TargetFit, Peak | None]:
        """The fit after all changes, and the strongest peak that it still leaves."""
        return self._completed(fit, set(), self.most)

    def _completed(
        self, fit: TargetFit, sought: set[int], most: int
    ) -> tuple[TargetFit, Peak | None]:
        peak = strongest_peak(fit.model, fit.echoes.solution.residual)
        for _ in range(3 * most):
            if peak is None:
                break
            suspects = [i for i in _suspects(fit, peak) if fit.targets.id[i] not in sought]
            if suspects:
                sought.add(fit.targets.id[suspects[0]])
                better = self._reacquired(fit, suspects[0])
                if better is None:
                    continue
            else:
                better = self._initiated(fit, peak) if len(fit.targets) < most else None
                if better is None:
                    break
            fit = deleted(better)
            peak = strongest_peak(fit.model, fit.echoes.solution.residual)
        return fit, peak

    def _initiated(self, fit: TargetFit, peak: Peak) -> TargetFit | None:
        """The fit with one more target for this peak, if that explains enough."""
        trials = []
        for state in _candidates(fit, peak, _OUTSIDE_AT_BIRTH)[0][:_PLACES_TRIED]:
            trials.append(self._joined(fit, state, peak))
            own = trials[-1].echoes.solution.variance[:, -1].mean() * fit.soundings.values[0].size
            if own < _MUCH_HIDDEN or not trials[-1].excess.any():
                break
        energy = np.where(_on_tap(fit, peak), _evidence(fit), 0)
        if _LEFT_BEHIND * energy.max(initial=0) > peak.energy:
            toward = trials[0].echoes.states[-1]
            state = beside(fit.soundings, fit.echoes, int(energy.argmax()), toward)
            trials.append(self._joined(fit, state, peak))
        trial = min(trials, key=lambda each: each.cost)
        gain = fit.cost - trial.cost - _birth_evidence(fit)
        if 0 < gain < _MOST_BLAMED * _energy_near(fit)[peak.tap]:
            gain -= _BLAME_MARGIN * max(fit.blamed_on_hardware - trial.blamed_on_hardware, 0)
        return trial if gain > 0 else None

    def _reacquired(self, fit: TargetFit, index: int) -> TargetFit | None:
        """Seek one target anew, and return the fit with it elsewhere if that is clearly better."""
        model, echoes, own = fit.model, fit.echoes, index + 1
        others = _without(fit, index)
        peak = Peak(
            doppler=echoes.seen.growth_m_s[:, own].mean() / model.growth_per_doppler,
            tap=int(model.responses[echoes.delays[:, own]].sum(axis=0).argmax()),
            energy=others.echoes.solution.misfit - echoes.solution.misfit,
        )
        states, explained = _candidates(others, peak, _HANDICAP)
        ends = fit.soundings.ends[:1]
        pointing = sight(ends, states[None, :, :3], states[None, :, 3:]).pointing[0]
        apart = separation_deg(pointing, echoes.seen.pointing[0, own]).max(axis=1)
        least = (_RIVAL_SHARE if fit.excess.any() else _CLOSE_RIVAL_SHARE) * explained[0]
        rivals = np.flatnonzero((apart > _SAME_PLACE_DEG) & (explained > least))
        if not len(rivals):
            return None
        trial = self._joined(others, states[rivals[0]], peak)
        moved = separation_deg(trial.echoes.seen.pointing[0, -1], echoes.seen.pointing[0, own])
        if fit.cost - trial.cost < _BETTER:
            return None
        if moved.max() < _SAME_PLACE_DEG:
            trial.targets.id[-1] = fit.targets.id[index]
        return trial

    def relocated(self, fit: TargetFit) -> TargetFit:
        """The fit with each doubtful target at the place that explains its echo best."""
        for target in fit.targets.id[_doubtful(fit.targets)]:
            fit = self._reacquired(fit, int(np.argmax(fit.targets.id == target))) or fit
        return fit

    def restarted(self, fit: TargetFit) -> TargetFit:
        """Seek all the doubtful targets anew, and keep the result if fewer explain as much.

        A misplaced target and the false ones that make up for it cannot be moved one at a time.
        """
        targets = fit.targets
        doubtful = _doubtful(targets)
        if doubtful.sum() < 2:
            return fit
        trial = _refitted_without(fit, np.flatnonzero(doubtful))
        trial = self._completed(trial, set(targets.id), len(targets) - 1)[0]
        spared = len(targets) - len(trial.targets)
        if trial.cost > fit.cost + spared * _birth_evidence(fit):
            return fit
        before, after = (each.echoes.seen.pointing[0, 1:] for each in (fit, trial))
        same = separation_deg(after[:, None], before).max(axis=-1) < _SAME_PLACE_DEG
        for new, old in zip(*np.nonzero(same & doubtful), strict=True):
            if trial.targets.id[new] < 0 and targets.id[old] not in trial.targets.id:
                trial.targets.id[new] = targets.id[old]
                trial.targets.updates[new] = targets.updates[old]
        return trial

    def _joined(self, fit: TargetFit, state: np.ndarray, peak: Peak) -> TargetFit:
        """The fit with a new target, whose id is negative until it has survived an update."""
        self._trials -= 1
        delay = int(fit.model.responses[:, peak.tap].argmax())
        errors = fit.targets.motion.sensitivity.shape[-1]
        newborn = Targets(
            id=np.array([self._trials]),
            motion=ImmFilter.unknown(state[None], self.speed_m_s, errors),
            delay=np.array([delay]),
            power=np.zeros(1),
            updates=np.zeros(1, int),
        )
        targets = fit.targets
        # A young neighbour may have been fitted to both echoes, so its filter starts anew.
        mixed = _on_tap(fit, peak) & _doubtful(targets)
        if mixed.any():
            anew = ImmFilter.unknown(fit.echoes.states, self.speed_m_s, errors)
            chosen = np.arange(len(targets)) + len(targets) * mixed
            targets = replace(targets, motion=ImmFilter.join([targets.motion, anew])[chosen])
        return fit_targets(
            fit.model,
            fit.soundings,
            Targets.join([targets, newborn]),
            np.vstack([fit.echoes.states, state]),
            np.pad(fit.echoes.delays, ((0, 0), (0, 1)), constant_values=delay),
        )


def _suspects(fit: TargetFit, peak: Peak) -> list[int]:
    """The targets, newest first, that may be misplaced and have left this peak behind.

    One that has long held a straight course is above suspicion.
    """
    updates = fit.targets.updates
    near = _on_tap(fit, peak)
    if not near.any() or peak.energy > _LEFT_BEHIND * _evidence(fit)[near].max():
        return []
    near &= (updates < _YOUNG) | (fit.targets.motion.probability[:, STRAIGHT] < _SURELY_STRAIGHT)
    return [int(index) for index in np.argsort(updates, kind="stable") if near[index]]


def _candidates(fit: TargetFit, peak: Peak, outside_merit: float) -> tuple[np.ndarray, np.ndarray]:
    """States [candidate, 6] for the peak's echo, likeliest first, and the merit of each."""
    model, soundings = fit.model, fit.soundings
    position_m, merit, outside = places(model, soundings, fit.echoes.solution.residual, peak)
    merit = merit * outside_merit**outside
    still = sight(soundings.ends, position_m[None], np.zeros_like(position_m)[None])
    slope = still.growth_slope[..., 3:].mean(axis=0)
    growth_m_s = peak.doppler * model.growth_per_doppler - still.growth_m_s.mean(axis=0)
    velocity_m_s = slope * (growth_m_s / ((slope**2).sum(axis=1) + _VELOCITY_RIDGE))[:, None]
    order = np.argsort(-merit, kind="stable")
    return np.hstack([position_m, velocity_m_s])[order], merit[order]


def _doubtful(targets: Targets) -> np.ndarray:
    """Misplaced targets give themselves away by being new or by swerving."""
    return (targets.updates < _YOUNG) | (targets.motion.probability[:, SHARP_TURN] > 0.5)


def _evidence(fit: TargetFit) -> np.ndarray:
    """[target], over all the frames."""
    return fit.echoes.solution.evidence[:, 1:].sum(axis=0)


def _birth_evidence(fit: TargetFit) -> float:
    """More evidence than the best echo has that a search can find in noise."""
    return noise_evidence(len(fit.soundings)) + _SEARCH_EVIDENCE


def _energy_near(fit: TargetFit) -> np.ndarray:
    """[tap]: the signal's energy on a tap or its stronger neighbour, where a timing error leaks."""
    energy = fit.soundings.above_noise(fit.model.tap_energy(fit.soundings.values))
    return maximum_filter1d(energy, 3, mode="wrap")


def _on_tap(fit: TargetFit, peak: Peak) -> np.ndarray:
    """Whether each target's echo reaches the peak's tap."""
    return np.abs(fit.model.responses[fit.echoes.delays[:, 1:], peak.tap]).max(axis=0) > _ON_TAP


def _without(fit: TargetFit, gone: int | np.ndarray) -> TargetFit:
    """The fit without these targets, with the others where they are."""
    kept = np.delete(np.arange(len(fit.targets)), gone)
    delays = fit.echoes.delays[:, np.append(0, kept + 1)]
    return replace(
        fit,
        targets=fit.targets[kept],
        echoes=fit.model.fit(fit.soundings, fit.echoes.states[kept], delays),
        forecast=fit.forecast[kept],
        prior_precision=fit.prior_precision[kept],
    )


def _refitted_without(fit: TargetFit, gone: int | np.ndarray) -> TargetFit:
    kept = np.delete(np.arange(len(fit.targets)), gone)
    delays = fit.echoes.delays[:, np.append(0, kept + 1)]
    return fit_targets(fit.model, fit.soundings, fit.targets[kept], fit.echoes.states[kept], delays)
