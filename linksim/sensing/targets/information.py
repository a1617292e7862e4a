"""What soundings say of the targets' states and of the hardware's errors, for Gauss–Newton.

Every unknown only turns phases: over time, over the transmit elements or over the receive elements.
An echo is nearly a Kronecker product of those three factors, so the inner product of two
derivatives is a product of three small ones. That gives the Fisher information, with the gains
projected out, at a cost that follows the sum of the three sizes. The slope is exact.
"""

import numpy as np

from linksim.phy.batch import hermitian
from linksim.sensing.targets.echo_model import Echoes, EchoModel, Soundings

# The phase patterns of one echo: a constant, time, and position along the world's three axes at the
# transmitter and at the receiver.
_PATTERNS = 8
_TIME, _AXES = 1, (slice(2, 5), slice(5, 8))
# It keeps the projection finite where two echoes look alike, as a share of an echo's energy.
_RIDGE = 1e-4


class Information:
    """The log-likelihood's curvature and slope at a fit, with each echo's noise raised by `noise`.

    The unknowns are the carrier offset, then each target's position and velocity.
    """

    def __init__(
        self, model: EchoModel, soundings: Soundings, echoes: Echoes, noise: np.ndarray
    ) -> None:
        self._soundings, self._echoes = soundings, echoes
        frames, paths = echoes.delays.shape
        self._factors = echoes.departing, echoes.arriving
        self._patterned = [
            _patterned(factor, phases, axes)
            for factor, phases, axes in zip(self._factors, soundings.phases, _AXES, strict=True)
        ]
        self._grams = [each.conj() @ each.mT for each in self._patterned]
        self._time_gram = _time_gram(model, echoes)
        gram = self._time_gram * self._grams[0] * self._grams[1]

        # The slope takes the whole of an echo's weight, and each side of the curvature its root.
        self._root_weight = noise**-0.5
        self._gains = echoes.solution.gains * self._root_weight
        by_time, *self._by_element = model.correlations(echoes)
        by_pattern = np.zeros((frames, paths, _PATTERNS), complex)
        by_pattern[..., 0], by_pattern[..., _TIME] = self._by_element[0].sum(axis=-1), by_time
        for by_element, phases, axes in zip(self._by_element, soundings.phases, _AXES, strict=True):
            by_pattern[..., axes] = by_element @ phases
        by_pattern *= self._root_weight[:, None]

        self._chain = _chain(model, soundings, echoes) * self._gains[..., None, None]
        self._chain = self._chain.reshape(frames, paths * _PATTERNS, -1)
        products = gram @ self._chain
        ridge = _RIDGE * soundings.values[0].size * np.eye(paths)
        self._inverse = np.linalg.inv(gram[:, ::_PATTERNS, ::_PATTERNS] + ridge)
        self._shared = products[:, ::_PATTERNS]
        self._absorbed = self._inverse @ self._shared
        # The ridge leaves a little of each echo in the residual, which must not pull on the rest.
        self._left_over = by_pattern[..., :1]
        curvature = _summed(self._chain, products) - _summed(self._absorbed, self._shared)
        slope = _summed(self._chain, by_pattern.reshape(frames, -1, 1))
        slope -= _summed(self._absorbed, self._left_over)
        self.curvature, self.slope = 2 * curvature.real, 2 * slope[:, 0].imag

    def with_elements(self, gains: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The curvature and the slope in the hardware's errors θ, and then the targets' states.

        With `gains`, each element's three axes are followed by its phase and its log-amplitude.
        """
        echoes, grams = self._echoes, self._grams
        frames, paths = echoes.delays.shape
        products, slopes, moved, blocks = [], [], [], []
        for end, factor in enumerate(self._factors):
            local = echoes.seen.pointing[:, :, end] @ self._soundings.ends.axes[:, end].mT
            if gains:
                local = np.concatenate([local, np.tile([1, -1j], (frames, paths, 1))], axis=-1)
            turn, axes = self._gains[..., None] * local, local.shape[-1]
            # [frame, path, element, axis]: how an echo changes at an element that is moved.
            moved.append(factor[..., None] * turn[:, :, None])
            others = (self._time_gram * grams[1 - end])[..., ::_PATTERNS]
            spread = others @ moved[end].reshape(frames, paths, -1)
            spread = spread.reshape(frames, paths * _PATTERNS, -1, axes)
            products.append(self._patterned[end].conj()[..., None] * spread)
            blocks.append(np.einsum("fpea,fpeb->eab", moved[end].conj(), spread[:, ::_PATTERNS]))
            slopes.append(_summed(self._by_element[end] * self._root_weight[:, None], turn).conj())

        elements, split = sum(len(each) for each in blocks), axes * len(blocks[0])
        own = np.zeros((elements, axes, elements, axes), complex)
        own[np.arange(elements), :, np.arange(elements)] = np.concatenate(blocks)
        own = own.reshape(axes * elements, -1)
        time_gram = self._time_gram[:, ::_PATTERNS, ::_PATTERNS, None, None]
        sent = moved[0][:, :, None] * echoes.departing.conj()[:, None, :, :, None]
        received = moved[1][:, None] * echoes.arriving.conj()[:, :, None, :, None] * time_gram
        own[:split, split:] = _summed(
            sent.reshape(frames, paths**2, -1), received.reshape(frames, paths**2, -1)
        )
        own[split:, :split] = hermitian(own[:split, split:])

        product = np.concatenate(products, axis=2).reshape(frames, paths * _PATTERNS, -1)
        shared = product[:, ::_PATTERNS]
        absorbed = self._inverse @ shared
        own = 2 * (own - _summed(absorbed, shared)).real
        mixed = 2 * (_summed(self._chain, product) - _summed(self._absorbed, shared)).real
        slope = np.concatenate(slopes).ravel() - _summed(absorbed, self._left_over)[:, 0]

        count = len(self.slope)
        order = np.r_[0, count : count + len(own), 1:count]
        curvature = np.block([[self.curvature, mixed], [mixed.T, own]])
        return curvature[np.ix_(order, order)], np.append(self.slope, 2 * slope.imag)[order]


def _summed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """firstᴴ · second, summed over the frames."""
    return hermitian(first.reshape(-1, first.shape[-1])) @ second.reshape(-1, second.shape[-1])


def _patterned(factor: np.ndarray, phases: np.ndarray, axes: slice) -> np.ndarray:
    """[frame, path × pattern, element]: one end's factor, times the patterns that lie along it."""
    patterned = factor[:, :, None].repeat(_PATTERNS, axis=2)
    patterned[:, :, axes] *= phases.mT[:, None]
    return patterned.reshape(len(factor), -1, factor.shape[-1])


def _time_gram(model: EchoModel, echoes: Echoes) -> np.ndarray:
    """[frame, path × pattern, path × pattern]: the inner products over samples and taps."""
    frames, paths = echoes.delays.shape
    tones = (echoes.by_block[..., None] * echoes.tones[:, :, None]).reshape(frames, paths, 1, -1)
    tones = np.concatenate([tones, tones * model.doppler_turn.ravel()], axis=2)
    tones = tones.reshape(frames, 2 * paths, -1)
    responses = model.responses[echoes.delays]
    gram = (tones.conj() @ tones.mT).reshape(frames, paths, 2, paths, 2)
    gram *= (responses @ responses.mT)[:, :, None, :, None]
    rows = (2 * np.arange(paths)[:, None] + (np.arange(_PATTERNS) == _TIME)).ravel()
    return gram.reshape(frames, 2 * paths, -1)[:, rows[:, None], rows]


def _chain(model: EchoModel, soundings: Soundings, echoes: Echoes) -> np.ndarray:
    """[frame, path, pattern, unknown]: how much of each pattern an unknown adds to each echo."""
    seen, (frames, paths) = echoes.seen, echoes.delays.shape
    own = np.zeros((frames, paths, _PATTERNS, 6))
    own[:, :, _TIME] = seen.growth_slope / model.growth_per_doppler
    across = np.eye(3) - seen.pointing[..., None] * seen.pointing[..., None, :]
    own[:, :, 2:, :3] = (across / seen.distance_m[..., None, None]).reshape(frames, paths, 6, 3)
    own[..., 3:] += soundings.age_s[:, None, None, None] * own[..., :3]
    chain = np.zeros((frames, paths, _PATTERNS, 6 * paths - 5))
    chain[:, :, _TIME, 0] = 1 / model.growth_per_doppler
    for target in range(paths - 1):
        chain[:, target + 1, :, 1 + 6 * target : 7 + 6 * target] = own[:, target + 1]
    return chain
