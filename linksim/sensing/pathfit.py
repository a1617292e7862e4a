"""The maximum-likelihood fit of paths' directions to a few milliseconds of pilot responses.

A snapshot is one tap's matrix in one frame: a sum of g · a_R a_Tᵀ over the paths on that tap.
Doppler aliases between frames, so every snapshot has gains of its own, which are solved for and
projected out. What remains are each path's two directions and the rates at which they turn.
"""

from dataclasses import dataclass, replace

import numpy as np

from linksim.phy.batch import Batch, hermitian, power
from linksim.phy.link import Link
from linksim.phy.response import outer_products
from linksim.phy.surface import tangents, unit

# A gain is real if its energy is this many times its own variance.
SIGNIFICANT = 10.0
_PLAUSIBLE_TURN_RAD_S = 8.0
_LONGEST_STEP_RAD = 0.15


@dataclass(frozen=True, eq=False)
class Snapshots(Batch):
    """`values` [snapshot, output × element] are scaled to unit noise; `age_s` is at most zero."""

    values: np.ndarray
    frame: np.ndarray
    tap: np.ndarray
    age_s: np.ndarray
    shapes: np.ndarray


@dataclass(frozen=True, eq=False)
class Tracks(Batch):
    """`pointing` and its time derivative `turning` are [track, arrival or departure, 3]."""

    id: np.ndarray
    pointing: np.ndarray
    turning: np.ndarray

    def advanced(self, by_s: float) -> "Tracks":
        return replace(self, pointing=unit(self.pointing + by_s * self.turning))


@dataclass(frozen=True, eq=False)
class Fit:
    """Tracks with what they explain. `on` and `gains` are [snapshot, track]."""

    tracks: Tracks
    on: np.ndarray
    signatures: np.ndarray
    inverse: np.ndarray
    gains: np.ndarray
    residual: np.ndarray

    @property
    def misfit(self) -> float:
        return float(power(self.residual).sum())

    @property
    def cost(self) -> float:
        """The negative log-posterior of the directions."""
        return self.misfit + float((self.tracks.turning**2).sum()) / (2 * _PLAUSIBLE_TURN_RAD_S**2)

    @property
    def freedom(self) -> int:
        """The misfit that noise alone would leave."""
        return self.residual.size - int(self.on.sum())

    @property
    def evidence(self) -> np.ndarray:
        """[snapshot, track]: by how much the misfit would grow without that gain."""
        return power(self.gains) / np.einsum("spp->sp", self.inverse).real


def evaluate(link: Link, seen: Snapshots, tracks: Tracks, on: np.ndarray | None = None) -> Fit:
    """Fit the gains. Unless `on` says which taps each track is on, the data decide."""
    pointing = unit(tracks.pointing + seen.age_s[:, None, None, None] * tracks.turning)
    signatures = outer_products(*link.steering(seen.shapes, pointing[:, :, 0], pointing[:, :, 1]))
    if on is not None:
        return _solve(seen, tracks, on, signatures)
    evidence = _solve(seen, tracks, np.ones(signatures.shape[:2], bool), signatures).evidence
    on = (evidence > SIGNIFICANT) | (evidence == strongest_of_frames(seen, evidence)[seen.frame])
    return _solve(seen, tracks, on, signatures)


def strongest_of_frames(seen: Snapshots, evidence: np.ndarray) -> np.ndarray:
    """[frame, track], over the taps of each frame."""
    strongest = np.zeros((seen.frame.max() + 1, evidence.shape[1]))
    np.maximum.at(strongest, seen.frame, evidence)
    return strongest


def refine(link: Link, seen: Snapshots, tracks: Tracks, iterations: int) -> Fit:
    """Levenberg–Marquardt on all the tracks together."""
    fit = evaluate(link, seen, tracks)
    damping = 1e-4
    for _ in range(iterations if len(tracks) else 0):
        arcs = tangents(fit.tracks.pointing)
        curvature, slope = _normal_equations(link, seen, fit, arcs)
        while True:
            step = np.linalg.solve(curvature + np.diag(damping * np.diag(curvature)), slope)
            trial = evaluate(link, seen, _stepped(fit.tracks, arcs, step), fit.on)
            if trial.cost < fit.cost or damping > 10:
                break
            damping *= 30
        gain, damping = fit.cost - trial.cost, damping / 10
        if gain > 0:
            fit = trial
        if gain < 2 + 1e-3 * fit.cost:
            break
    return fit


def _solve(seen: Snapshots, tracks: Tracks, on: np.ndarray, signatures: np.ndarray) -> Fit:
    signatures = (signatures * on[..., None]).swapaxes(1, 2)
    ridge = 1e-4 * signatures.shape[1] * np.eye(len(tracks))
    inverse = np.linalg.inv(hermitian(signatures) @ signatures + ridge)
    gains = inverse @ (hermitian(signatures) @ seen.values[..., None])
    residual = seen.values - (signatures @ gains)[..., 0]
    return Fit(tracks, on, signatures, inverse, gains[..., 0], residual)


def _normal_equations(
    link: Link, seen: Snapshots, fit: Fit, arcs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For the unknowns [direction or turn rate, track, end, arc]."""
    count, tracks = fit.on.shape
    tx_shapes, rx_shapes = link.split(seen.shapes)
    rates = np.empty((count, link.rx.size, link.tx.size, tracks, 2, 2))
    for end, (surface, shapes) in enumerate(((link.rx, rx_shapes), (link.tx, tx_shapes))):
        along = surface.wavenumber * surface.positions(shapes) @ arcs[:, end].reshape(-1, 3).T
        rates[..., end, :] = np.expand_dims(along.reshape(count, -1, tracks, 2), 2 - end)
    waves = (1j * fit.signatures * fit.gains[:, None]).repeat(4, axis=-1)
    slopes = waves * rates.reshape(waves.shape)
    slopes -= fit.signatures @ (fit.inverse @ (hermitian(fit.signatures) @ slopes))
    jacobian = np.concatenate([slopes, slopes * seen.age_s[:, None, None]], axis=-1)
    jacobian = jacobian.reshape(-1, 8 * tracks)
    prior = np.repeat([0, _PLAUSIBLE_TURN_RAD_S**-2], 4 * tracks)
    turn = np.tile((arcs @ fit.tracks.turning[..., None]).ravel(), 2)
    # A flat surface sees no change along some arcs; this keeps a direction still along them.
    stiffness = np.repeat([10.0, 0], 4 * tracks)
    return (
        2 * (hermitian(jacobian) @ jacobian).real + np.diag(prior + stiffness),
        2 * (hermitian(jacobian) @ fit.residual.ravel()).real - prior * turn,
    )


def _stepped(tracks: Tracks, arcs: np.ndarray, step: np.ndarray) -> Tracks:
    move, turn = (step.reshape(2, len(tracks), 2, 1, 2) @ arcs)[..., 0, :]
    length = np.linalg.norm(move, axis=-1, keepdims=True)
    pointing = unit(tracks.pointing + move / np.maximum(length / _LONGEST_STEP_RAD, 1))
    turning = tracks.turning + turn
    turning -= pointing * (pointing * turning).sum(axis=-1, keepdims=True)
    return Tracks(tracks.id, pointing, turning)
